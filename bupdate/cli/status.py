"""`bupdate status`: how the analyses in a store stand. It only reads, and needs no model."""

import argparse
import json
from contextlib import closing
from typing import Any

from bupdate.runs.store.database import PROGRESS, connect, explained
from bupdate.simulators.guardian import is_alive
from bupdate.simulators.lease import this_machine

_RUNS = """SELECT simulator, count(*) - count(failure), count(failure), avg(seconds), max(finished)
    FROM runs GROUP BY simulator"""


def status(options: argparse.Namespace) -> int:
    with closing(connect(options.store, writing=False)) as db, explained(options.store):
        runs = db.execute(_RUNS).fetchall()
        failure = db.execute(
            "SELECT failure FROM runs WHERE failure NOT NULL ORDER BY id DESC"
        ).fetchone()
        has_notes = db.execute("SELECT 1 FROM sqlite_master WHERE name = 'notes'").fetchone()
        notes = db.execute("SELECT key, value FROM notes").fetchall() if has_notes else []
    for name, worked, failed, seconds, latest in runs:
        each = "" if seconds is None else f", {seconds:.3g} s each"
        print(f"{name}: {worked} runs, and {failed} that failed{each}; the latest at {latest} UTC")
    if failure:
        print(f"The latest failure: {_cause(failure[0])}")
    analyses = [json.loads(value) for key, value in notes if key.startswith(PROGRESS)]
    for analysis in sorted(analyses, key=lambda analysis: analysis["updated"]):
        print(_described(analysis))
    if not runs:
        print("The store holds no runs yet.")
    return 0


def _cause(failure: str) -> str:
    lines = failure.strip().splitlines() or [""]
    return lines[-1 if lines[0].startswith("Traceback") else 0]


def _described(analysis: dict[str, Any]) -> str:
    state = analysis["state"]
    if state == "running" and analysis["machine"] != this_machine():
        state = f"last seen running on {analysis['machine'].split()[0]}"
    elif state == "running" and not is_alive(analysis["pid"]):
        state = "interrupted"
    text = f"{analysis['method']}: {state}, as of {analysis['updated']} UTC"
    if analysis["calls"]:
        text += f"; {analysis['calls']} runs in {analysis['rounds']} rounds"
    if "log" in analysis:
        text += f"; log estimate {analysis['log']:.2f} +/- {analysis['log_se']:.2g}"
    if state.startswith(("interrupted", "stopped")):
        text += "; the same command resumes it"
    return text
