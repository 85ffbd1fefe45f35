"""The command line. Nothing heavy is imported until there is something to do."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress

from bupdate.cli.arguments import parser
from bupdate.core.errors import BupdateError, ConvergenceWarning


def main(argv: Sequence[str] | None = None) -> int:
    options = parser().parse_args(argv)
    module, function = options.command
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the report says it
            warnings.showwarning = lambda message, *rest, **more: _say(f"warning: {message}")
            status = getattr(importlib.import_module(f"bupdate.cli.{module}"), function)(options)
        sys.stdout.flush()
        return status
    except BupdateError as error:
        _say(str(error))
        return 1
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    except BrokenPipeError:  # as from `| head`; Python would report it again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _say(message: str) -> None:
    with suppress(OSError):
        print(f"bupdate: {message}", file=sys.stderr)
