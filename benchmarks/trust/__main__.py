"""How far bupdate can be trusted, on problems drawn at random from a seed."""

import argparse
import datetime
import os

from benchmarks import harness
from benchmarks.trust.demanding import DEMANDING
from benchmarks.trust.families import FAMILIES
from benchmarks.trust.fields import FIELDS
from benchmarks.trust.hard import HARD
from benchmarks.trust.judging import EVERY, summarise, trial
from benchmarks.trust.many import MANY


def main():
    today = int(datetime.date.today().strftime("%Y%m%d"))
    parser = argparse.ArgumentParser(prog="python -m benchmarks.trust", description=__doc__)
    parser.add_argument("--seed", type=int, default=today, help="by default, today's date")
    parser.add_argument("--problems", type=int, default=150)
    parser.add_argument("--families", nargs="+", choices=EVERY)
    parser.add_argument("--many", action="store_true", help="the families of 11 to 60 parameters")
    parser.add_argument("--demanding", action="store_true", help="pulses, corners and the like")
    parser.add_argument("--hard", action="store_true", help="vague priors and rough responses")
    parser.add_argument("--fields", action="store_true", help="fields of 150 to 500 cells")
    parser.add_argument("--derivatives", action="store_true", help="fields and --many, with those")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options = parser.parse_args()
    chosen = {
        "demanding": DEMANDING,
        "hard": HARD,
        "many": MANY,
        "fields": FIELDS,
        "derivatives": MANY | FIELDS,
    }
    families = options.families or list(
        next((f for name, f in chosen.items() if getattr(options, name)), FAMILIES)
    )
    turns = (divmod(i, len(families)) for i in range(options.problems))
    cases = [
        (families[i], options.seed, number, options.method, options.derivatives)
        for number, i in turns
    ]
    rows = harness.study("trust", trial, cases, options.processes)
    print(f"Seed {options.seed}; {rows.right.isna().sum()} left out, for want of a true answer")
    rows = rows.dropna(subset="right").infer_objects()
    harness.show(summarise(rows))
    if not rows.solved.all():
        errors = ["converged", "log_error", "mean_error", "sd_error", "runs"]
        harness.show(rows[~rows.solved].set_index(["family", "number"])[errors])


if __name__ == "__main__":
    main()
