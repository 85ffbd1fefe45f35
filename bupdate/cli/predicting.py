"""`bupdate predict`."""

import argparse
import functools

import bupdate
from bupdate.cli import destinations
from bupdate.cli.loading import load
from bupdate.cli.running import Delivery, shared_options
from bupdate.results.page import forecast_table


def predict(options: argparse.Namespace) -> int:
    loaded, deliver = load(options), Delivery()
    read = [*loaded.files, *([options.posterior] if options.posterior else [])]
    destinations.check({"--out": options.out, "--report": options.report}, options.store, read)
    idata = bupdate.predict(
        loaded.model,
        *loaded.args,
        posterior=options.posterior,
        sites=options.site,
        method=options.method,
        **shared_options(loaded, options),
    )
    table = forecast_table(idata).to_string(float_format="{:.4g}".format, max_rows=40)
    page = functools.partial(bupdate.write_report, idata)
    deliver(
        f"{bupdate.report(idata)}\n{table}", {options.out: idata.to_netcdf, options.report: page}
    )
    return deliver.end(bupdate.report(idata).converged)
