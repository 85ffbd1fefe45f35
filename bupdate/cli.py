"""The command line. Nothing heavy is imported until there is something to run."""

import argparse
import importlib
import os
import pkgutil
import runpy
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import bupdate
from bupdate import models
from bupdate.errors import SettingError

_NOT_CONVERGED = 3


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bupdate.ConvergenceWarning)  # the report says it
            status = _run(options)
        sys.stdout.flush()
        return status
    except bupdate.BupdateError as error:
        print(f"bupdate: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("bupdate: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as from `| head`; Python would report it again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bupdate",
        description="Bayesian model updating of expensive simulators.",
        epilog=f"The exit status is {_NOT_CONVERGED} if a result has not converged.",
    )
    parser.add_argument("--version", action="version", version=bupdate.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    run = commands.add_parser(
        "run", help="find a posterior and its evidence, or a failure probability"
    )
    add = run.add_argument
    add("model", metavar="MODEL", help=f"file.py:function, or one of: {', '.join(_bundled())}")
    add("--method", action="append", help="default auto; repeat it to compare methods")
    add("--limit-state", metavar="SITE", help="find the probability that this site is <= 0")
    add("--workers", type=int, default=1, help="processes that run each batch")
    add("--seed", type=int)
    add("--max-calls", type=int, help="the most simulator runs to make")
    add("--store", type=Path, help="a file that keeps every run; the same command resumes")
    add("--out", type=Path, help="save as netCDF; several methods give NAME-METHOD.nc")
    add("--plot", type=Path, metavar="FILE", help="save a page of plots, as .png, .pdf or .svg")
    add("--quiet", action="store_true", help="show no progress bar")
    return parser


def _run(options: argparse.Namespace) -> int:
    model, site = _load(options.model)
    site, methods = options.limit_state or site, list(dict.fromkeys(options.method or ["auto"]))
    from bupdate import registry

    for method in methods:
        (registry.reliability if site else registry.updating)(method)
    paths = {name: _output(options.out, name if len(methods) > 1 else None) for name in methods}
    plot = _output(options.plot, None)
    if plot and (site or plot.suffix not in (".png", ".pdf", ".svg")):
        raise SettingError("--plot draws a posterior, in a file that ends in .png, .pdf or .svg.")
    converged = _assess(model, site, paths, options) if site else _update(model, paths, options)
    return 0 if converged else _NOT_CONVERGED


def _update(
    model: Callable[..., Any], paths: dict[str, Path | None], options: argparse.Namespace
) -> bool:
    results = {}
    for method, path in paths.items():
        results[method] = idata = bupdate.update(model, method=method, **_run_options(options))
        if path:
            idata.to_netcdf(str(path))
        _print_result(idata)
    if len(results) > 1:
        table = bupdate.compare_methods(results, "tmcmc" if "tmcmc" in results else method)
        print(table.to_string(float_format="{:.3f}".format))
    if options.plot:
        from bupdate.results.plots import summary_page

        summary_page(results).savefig(options.plot, dpi=110)
    return all(bupdate.report(idata).converged for idata in results.values())


def _assess(
    model: Callable[..., Any], site: str, paths: dict[str, Path | None], options: argparse.Namespace
) -> bool:
    converged = True
    for method, path in paths.items():
        result = bupdate.failure_probability(
            model, limit_state=site, method=method, **_run_options(options)
        )
        if path:
            result.save(path)
        print(result, end="\n\n")
        converged &= result.converged
    return converged


def _run_options(options: argparse.Namespace) -> dict[str, Any]:
    shared = {name: getattr(options, name) for name in ("workers", "seed", "max_calls", "store")}
    return shared | {"progress": not options.quiet}


def _print_result(idata: Any) -> None:
    from bupdate.results.inference_data import summary_table

    evidence = bupdate.evidence(idata)
    print(bupdate.report(idata))
    print(f"log evidence {evidence.log:.3f} +/- {evidence.log_se:.3f}")
    print(summary_table(idata).to_string(float_format="{:.4g}".format, max_rows=40), end="\n\n")


def _output(path: Path | None, method: str | None) -> Path | None:
    """Where a result goes. Checked now, and not after hours of runs."""
    if path is None:
        return None
    path = path.with_stem(f"{path.stem}-{method}") if method else path
    if path.is_dir() or not path.parent.is_dir():
        raise SettingError(f"Cannot write {path}: it must be a file in a folder that exists.")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise SettingError(f"Cannot write {path}: permission denied.")
    return path


def _bundled() -> list[str]:
    return [found.name for found in pkgutil.iter_modules(models.__path__) if found.name[0] != "_"]


def _load(spec: str) -> tuple[Callable[..., Any], str | None]:
    """The model, and the limit state that its file names in LIMIT_STATE, if any."""
    source, colon, name = spec.rpartition(":")
    if not colon or not name.isidentifier():
        source, name = spec, "model"
    if source in _bundled():
        contents = vars(importlib.import_module(f"bupdate.models.{source}"))
    elif source.endswith(".py") and Path(source).is_file():
        sys.path.insert(0, str(Path(source).resolve().parent))  # as Python does for a script
        contents = runpy.run_path(str(Path(source).resolve()), run_name="bupdate_model")
    else:
        raise SettingError(
            f"{source!r} is neither a Python file nor a bundled model. Give file.py:function, "
            f"or one of: {', '.join(_bundled())}."
        )
    if not callable(contents.get(name)):
        raise SettingError(f"{source} has no function {name!r}. Name one: {source}:FUNCTION.")
    return contents[name], contents.get("LIMIT_STATE")
