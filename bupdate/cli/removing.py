"""`bupdate remove`."""

import argparse
import re

from bupdate.core.errors import SettingError
from bupdate.runs.store.importing import remove_runs
from bupdate.runs.store.run_store import read_runs


def remove(options: argparse.Namespace) -> int:
    if not options.ids:
        runs = read_runs(options.store).drop(columns="seconds")
        print(runs.to_string(max_colwidth=40) if len(runs) else "The store holds no runs.")
        return 0
    ids: list[int] = []
    for word in re.split(r"[,\s]+", " ".join(options.ids).strip(", ")):
        found = re.fullmatch(r"(\d{1,7})(?:-(\d{1,7}))?", word)
        if not (found and (span := range(int(found[1]), int(found[2] or found[1]) + 1))):
            raise SettingError(f"{word!r} is neither a run's id, such as 7, nor a range like 3-5.")
        ids += span
    print(f"Removed {remove_runs(options.store, ids)} runs from {options.store}.")
    return 0
