"""`predict`: what the model will do, before the data or after them."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

from bupdate.analysis.assembly import origin, record_of
from bupdate.analysis.opening import Question, open_analysis
from bupdate.analysis.verdict import all_doubts, report_of, warn
from bupdate.core import checks
from bupdate.core.errors import ModelError, SettingError
from bupdate.learning.emulator.eligibility import obstacle
from bupdate.methods.emulator import Emulator
from bupdate.methods.forecast import Direct, Emulated
from bupdate.model.execution.adoption import Adoption
from bupdate.model.execution.binding import bind
from bupdate.model.marked import Marked
from bupdate.model.problem import Problem
from bupdate.results.inference_data import Contents, draws_by_site, forecast_to_arviz, opened
from bupdate.results.labels import Labels
from bupdate.results.summary import Evidence, attributes, report
from bupdate.runs.notes import failure_count
from bupdate.runs.options import RunOptions

_ALIKE = 0.9  # of two names, for one to be taken as a slip
_SLOW_SECONDS = 3.0  # of a model that is not to be run for each draw unasked


def predict(
    model: Callable[..., Any],
    *args: Any,
    posterior: Any = None,
    sites: Sequence[str] | None = None,
    method: str | Emulator = "auto",
    draws: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    max_calls: int | None = None,
    workers: int = 1,
    executor: Any = None,
    store: str | os.PathLike[str] | None = None,
    retries: int = 2,
    on_failure: str = "continue",
    progress: bool = True,
    model_kwargs: dict[str, Any] | None = None,
    asynchronous: bool = False,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, str | Sequence[str | None]] | None = None,
) -> Any:
    """Draws of a model's sites, as the group `predictions` of ArviZ data. No data are scored.

    Args:
        model: A Pyro model. It need not be the one that was updated, nor have its simulator.
        posterior: A result of `update`, or the path of a saved one. Latent sites that it has take
            its draws, jointly. The others come from their priors.
        sites: The deterministic and observed sites to predict. By default, all.
        method: "emulator" or its settings; or "mc", which makes a run for each draw. By default,
            the first for a model with a marked simulator, and otherwise the second.
        on_failure: "continue" gives NaN where the solver fails; "missing" bridges that region;
            "raise" stops.

    The other options are those of `update`.

    Warns:
        ConvergenceWarning: The result should not be trusted; `report` says why.
    """
    started = time.perf_counter()
    checks.whole("draws", draws)
    checks.whole("chains", chains)
    options = RunOptions(
        seed, max_calls, workers, executor, store, retries, on_failure, progress, asynchronous
    )
    named, labels = checks.names("sites", () if sites is None else sites), Labels.of(coords, dims)
    question = Question(_settings(method), draws, chains, predict=named, automatic=_automatic)
    bound = replace(bind(model, args, model_kwargs), adoption=(adoption := _adoption(posterior)))
    with open_analysis(bound, question, options) as analysis:
        labels.check((problem := analysis.inspect()).site_shapes)
        warn((), slips := _slips(adoption, problem))
        if method == "auto" and not problem.call_sites:
            _refuse_if_slow(analysis.runner.busy_seconds, draws * chains)
        start, found = analysis.solve(problem)
        doubts = all_doubts(analysis, start, found)
    failures = (*failure_count(start.driver.runner), *analysis.seed_note)
    notes = (*failures, *slips, *_sources(start.task.problem), *found.notes)
    verdict = report_of(start, found, started, doubts, notes)
    values = {k: v.reshape(chains, draws, *v.shape[1:]) for k, v in found.sites.items()}
    latent = {name: values.pop(name) for name in found.parameters}
    contents = Contents(latent, {}, deterministic=values, labels=labels, **record_of(start.driver))
    stored = attributes(Evidence(float("nan"), float("nan")), verdict, analysis.seed)
    stored["origin"] = origin(analysis, start)
    warn(doubts, failures)
    return forecast_to_arviz(contents, stored, found.errors, found.indices)


def _settings(method: object) -> Emulated | Direct | None:
    if isinstance(method, Emulator):
        return Emulated(**vars(method))
    checks.one_of("method", method, ["auto", "emulator", "mc"])
    return {"emulator": Emulated(), "mc": Direct()}.get(str(method))  # type: ignore[return-value]


def _automatic(problem: Problem) -> Emulated | Direct:
    if not isinstance(problem, Marked):
        return Direct()
    if reason := obstacle(problem):
        raise ModelError(
            f'The model cannot be emulated: {reason}. If runs are cheap, use method="mc".'
        )
    return Emulated()


def _adoption(posterior: Any) -> Adoption:
    if posterior is None:
        return Adoption()
    if not (verdict := report(posterior := opened(posterior))).converged:
        raise SettingError(
            "The posterior has not converged, so a forecast from it could not be trusted. "
            f"{verdict.messages[0] if verdict.messages else ''}"
        )
    return Adoption(*draws_by_site(posterior))


def _refuse_if_slow(seconds: float, draws: int) -> None:
    if seconds > _SLOW_SECONDS:
        raise SettingError(
            f"The model took {seconds:.0f} s, and would be run for each of {draws:,} draws. Mark "
            'its expensive step with @bupdate.simulator, or give method="mc" if that is meant.'
        )


def _slips(adoption: Adoption, problem: Problem) -> tuple[str, ...]:
    """Signs that the two models do not mean the same by their sites."""
    slips = [
        f"The posterior of {name!r} lies far outside this model's prior for it. Check that both "
        "models use the same unit."
        for name in adoption.strange
    ]
    unused = {name.lower(): name for name in adoption.offered if name not in adoption.taken}
    for name in (name for name in problem.parameters if name not in adoption.taken):
        slips += [
            f"The posterior has {unused[near]!r}, but not {name!r}. Rename it if that is meant."
            for near in get_close_matches(name.lower(), unused, 1, _ALIKE)
        ]
    return tuple(slips)


def _sources(problem: Problem) -> tuple[str, ...]:
    """So that a misspelt name, which would quietly take its prior, is seen."""
    others = [name for name in problem.parameters if name not in problem.adopted]
    if not (problem.adopted and others):
        return ()
    return (f"Not in the posterior, and so drawn from the prior: {', '.join(others)}.",)
