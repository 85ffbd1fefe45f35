"""Making the first design's runs beside the inspection's, so that it costs no round of its own."""

from collections import Counter

from bupdate.core.outputs import Output, shape_of, size_of
from bupdate.core.points import Array
from bupdate.model.marked import Marked
from bupdate.runs.store.ledger import Ledger
from bupdate.runs.streaming import with_spares
from bupdate.runs.workers.runner import Runner
from bupdate.runs.workers.stream import Stream, Ticket
from bupdate.simulators.mark import Call


def beside_inspection(
    problem: Marked, design: Array, runner: Runner, stream: Stream | None, ledger: Ledger | None
) -> Array | None:
    """The `problem` knows no outputs yet. Returns where to inspect the model, if not as usual."""

    def calls_at(u: Array) -> list[Call]:
        calls = (call for _, _, call in problem.first_calls(u))
        return [Call(call.simulator, call.arguments, call.nesting, proven=True) for call in calls]

    def run_early(ticket: Ticket) -> list[Output | None]:
        if ledger:
            ledger.add(ticket.u[None], chosen=0)
        return runner.run_ahead(calls_at(ticket.u[None]))

    own = problem.plan.calls
    if (runner.left - len({call.key for call in own})) // problem.cost < len(design):
        return None
    if stream is None or problem.cost < len(own):
        runner.run_ahead([*own, *calls_at(design)])
        return None
    stream.set_work(run_early)
    stream.plan([*problem.first.u, *with_spares(design, stream)])
    if (ticket := _most_usual(stream.wait(1 + len(design)))) is None:
        return None
    stream.withdraw([ticket])
    return ticket.u


def _most_usual(tickets: list[Ticket]) -> Ticket | None:
    """One that worked, and did not stop early, as the quickest may have."""
    worked = [t for t in tickets if t.result and all(y is not None for y in t.result)]
    sizes = [sum(size_of(shape_of(y)) for y in ticket.result) for ticket in worked]
    counts = Counter(sizes)
    ranks = [(size > 1, counts[size] > 1, size) for size in sizes]
    return worked[ranks.index(max(ranks))] if worked else None
