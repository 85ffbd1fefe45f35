"""The commands, and their options."""

import argparse
import pkgutil
from pathlib import Path
from typing import Any

import bupdate
from bupdate import models

NOT_CONVERGED = 3


def bundled() -> list[str]:
    return [found.name for found in pkgutil.iter_modules(models.__path__) if found.name[0] != "_"]


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="bupdate",
        description="Bayesian model updating of expensive simulators.",
        epilog=f"The exit status is {NOT_CONVERGED} if a result has not converged.",
    )
    top.add_argument("--version", action="version", version=bupdate.__version__)
    commands = top.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, where: tuple[str, str], purpose: str) -> Any:
        own = commands.add_parser(name, help=purpose, description=purpose)
        own.set_defaults(command=where)
        return own.add_argument

    _run(command("run", ("running", "run"), "find a posterior, or a failure probability"))
    _predict(
        command("predict", ("predicting", "predict"), "forecast, from the prior or a posterior")
    )
    _next(command("next", ("exchange", "ask"), "list the runs that are wanted, to make by hand"))
    _add(command("add", ("exchange", "hand_back"), "put runs that were made elsewhere in a store"))
    remove = command("remove", ("removing", "remove"), "take wrong runs out of a store")
    remove("store", metavar="STORE", type=Path)
    remove("ids", nargs="*", metavar="ID", help="such as 7 or 3-5; with none, the runs are listed")
    status = command("status", ("status", "status"), "show how the analyses in a store stand")
    status("store", metavar="STORE", type=Path)
    return top


def _model(add: Any) -> None:
    add("model", metavar="MODEL", help=f"file.py:function, or one of: {', '.join(bundled())}")
    add(
        "--data",
        action="append",
        default=[],
        metavar="[NAME=]VALUE",
        help="an argument of the model: a file, FILE:COLUMN, or numbers such as 3.13,9.83",
    )
    add(
        "--decimal", choices=".,", metavar="MARK", help="a point or a comma, if a file leaves doubt"
    )


def _analysis(add: Any) -> None:
    add("--workers", type=int, default=1, help="processes that run each batch")
    add("--asynchronous", action="store_true", help="give a free worker a new run at once")
    add("--seed", type=int)
    add("--max-calls", type=int, help="the most simulator runs to make")
    add("--store", type=Path, help="a file that keeps every run; the same command resumes")
    add("--out", type=Path, help="save as netCDF; several methods give NAME-METHOD.nc")
    add("--report", type=Path, metavar="FILE.html", help="write a page to hand to a colleague")
    add("--on-failure", choices=("continue", "missing", "raise"), default="continue")
    add("--quiet", action="store_true", help="show no progress")


def _predict(add: Any) -> None:
    _model(add)
    add("--posterior", type=Path, metavar="FILE.nc", help="a saved result; by default, the priors")
    add("--site", "--sites", action="extend", nargs="+", help="what to predict; by default, all")
    add("--method", default="auto", help="emulator, or mc for a run at each draw")
    _analysis(add)


def _run(add: Any) -> None:
    _model(add)
    add("--method", action="append", help="default auto; repeat it to compare methods")
    add("--limit-state", metavar="SITE", help="find the probability that this site is <= 0")
    _analysis(add)
    add("--plot", type=Path, metavar="FILE", help="save a page of plots, as .png, .pdf or .svg")
    add("--predict", action="append", default=[], metavar="SITE", help="learn this site too")
    # Abbreviations that would otherwise be ambiguous.
    add("--o", dest="out", type=Path, help=argparse.SUPPRESS)
    add("--p", dest="plot", type=Path, help=argparse.SUPPRESS)
    add("--d", dest="data", action="append", help=argparse.SUPPRESS)


def _next(add: Any) -> None:
    _model(add)
    add("--store", type=Path, required=True, help="the file that keeps the runs")
    add("--out", type=Path, metavar="TABLE", help="a .csv or .xlsx file; by default it is printed")
    add(
        "--folders", type=Path, metavar="FOLDER", help="for a program's runs; by default STORE-runs"
    )
    add("--method", default="auto", help="emulator or pboq")
    add("--workers", type=int, default=1, help="how many runs you can make at once")
    add("--seed", type=int)
    add("--predict", action="append", default=[], metavar="SITE", help="learn this site too")
    add("--d", dest="data", action="append", help=argparse.SUPPRESS)


def _add(add: Any) -> None:
    _model(add)
    add("results", nargs="+", type=Path, metavar="RESULTS", help="CSV or Excel files, or folders")
    add("--store", type=Path, required=True, help="the file that keeps the runs")
    add("--outputs", nargs="+", metavar="COLUMN", help="by default, all that are not inputs")
    add("--simulator", metavar="NAME", help="whose runs these are, if the model has several")
    add("--failed", action="store_true", help="count a folder with no result as a failed run")
