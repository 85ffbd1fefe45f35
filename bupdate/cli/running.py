"""`bupdate run`."""

import argparse
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import bupdate
from bupdate.analysis import registry
from bupdate.cli import destinations
from bupdate.cli.arguments import NOT_CONVERGED
from bupdate.cli.loading import Loaded, load
from bupdate.core.errors import SettingError
from bupdate.results.inference_data import summary_table


@dataclass
class Delivery:
    """Prints first, and then saves even if nobody is reading."""

    in_place: bool = True
    written: list[str] = field(default_factory=list)

    def __call__(self, text: str, files: dict[Path | None, Callable[[str], object]]) -> None:
        try:
            print(text, end="\n\n" if text else "", flush=True)
        finally:
            for path, write in files.items():
                if path and destinations.save(path, write):
                    self.written.append(str(path))
                elif path:
                    self.in_place = False

    def end(self, converged: bool) -> int:
        """The exit status."""
        if self.written:
            print(f"Wrote {', '.join(self.written)}.", flush=True)
        return 1 if not self.in_place else 0 if converged else NOT_CONVERGED


def run(options: argparse.Namespace) -> int:
    loaded = load(options)
    site = options.limit_state or loaded.limit_state
    methods = list(dict.fromkeys(options.method or ["auto"]))
    for method in methods:
        chosen = (registry.reliability if site else registry.updating)(method)
        if options.asynchronous and chosen and not chosen._streams:
            raise SettingError(f"--asynchronous does not work with {method}.")
    if options.plot and (site or options.plot.suffix not in (".png", ".pdf", ".svg")):
        raise SettingError("--plot draws a posterior, in a file that ends in .png, .pdf or .svg.")
    if site and (options.report or options.predict):
        raise SettingError("--report and --predict are for a posterior, and not a probability.")
    outs, pages = (_each(path, methods) for path in (options.out, options.report))
    written = {f"--out ({m})" if len(methods) > 1 else "--out": outs[m] for m in methods}
    written |= {f"--report ({m})": pages[m] for m in methods} | {"--plot": options.plot}
    destinations.check(written, options.store, loaded.files)
    deliver = Delivery()
    if site:
        verdicts = [_assess(loaded, site, m, outs[m], options, deliver) for m in methods]
        converged = all(verdicts)
    else:
        converged = _update(loaded, outs, pages, options, deliver)
    return deliver.end(converged)


def _each(path: Path | None, methods: list[str]) -> dict[str, Path | None]:
    if path is None or len(methods) == 1:
        return dict.fromkeys(methods, path)
    return {method: path.with_stem(f"{path.stem}-{method}") for method in methods}


def _update(
    loaded: Loaded,
    outs: dict[str, Path | None],
    pages: dict[str, Path | None],
    options: argparse.Namespace,
    deliver: Delivery,
) -> bool:
    results = {}
    for method in outs:
        results[method] = idata = bupdate.update(
            loaded.model,
            *loaded.args,
            method=method,
            predict=options.predict,
            **shared_options(loaded, options),
        )
        page = functools.partial(bupdate.write_report, idata)
        deliver(_described(idata), {outs[method]: idata.to_netcdf, pages[method]: page})
    text = ""
    if len(results) > 1:
        table = bupdate.compare_methods(results, "tmcmc" if "tmcmc" in results else method)
        text = table.to_string(float_format="{:.3f}".format)

    def plot(path: str) -> None:
        from bupdate.results.plots import summary_page

        summary_page(results).savefig(path, dpi=110)

    deliver(text, {options.plot: plot})
    return all(bupdate.report(idata).converged for idata in results.values())


def _assess(
    loaded: Loaded,
    site: str,
    method: str,
    path: Path | None,
    options: argparse.Namespace,
    deliver: Delivery,
) -> bool:
    result = bupdate.failure_probability(
        loaded.model,
        *loaded.args,
        limit_state=site,
        method=method,
        **shared_options(loaded, options),
    )
    deliver(str(result), {path: result.save})
    return result.converged


def shared_options(loaded: Loaded, options: argparse.Namespace) -> dict[str, Any]:
    names = ("workers", "seed", "max_calls", "store", "asynchronous", "on_failure")
    shared = {name: getattr(options, name) for name in names}
    return shared | {"progress": not options.quiet, "model_kwargs": loaded.kwargs}


def _described(idata: Any) -> str:
    table = summary_table(idata).to_string(float_format="{:.4g}".format, max_rows=40)
    return f"{bupdate.report(idata)}\n{bupdate.evidence(idata)}\n{table}"
