"""The audit: how often each method is wrong without a warning, on studies that are awkward but ordinary.

    python benchmarks/honesty.py [FAMILY...] [--only REGEX] [--repeats N] [--jobs N] [--faults] [--why]

A silent miss is a truth outside the 95% interval, or over 10% from a number that has none, with no warning on the
step. A cell's rate is that of its worst number. The exit status is 1 if a cell is over 7%, or if a benign cell warns
in over 10% of its repeats.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import re
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import cache

from audit import FAMILIES, all_cells
from audit.cell import MOST_BENIGN_WARNINGS, MOST_SILENT_MISSES, Tally, measure
from common import header, row

from uqflow.study import registry, store


def without_presentation():
    """Figures and files take most of a cheap repeat's time, and no number depends on them. The tests keep them."""
    store.Store.save = lambda *arguments: None
    store.Store.write_table = lambda *arguments: ""
    store.inputs_section = lambda study: None
    store._versions = dict
    for method in registry.BUILT_IN:
        registry.load(*method.split(".")).show = lambda *arguments: None


@cache
def cells_of(family):
    return all_cells([family])


def measure_share(family, index, seeds):
    return measure(cells_of(family)[index], seeds)


def is_clear(tally):
    """Whether the rate is on one side of the limit by more than chance explains. An exact 95% interval misses 5% of
    the time, and would seem to miss over 7% in one cell of thirteen at 200 repeats."""
    rate = tally.worst / tally.repeats
    return abs(rate - MOST_SILENT_MISSES) >= 1.5 * (rate * (1 - rate) / tally.repeats) ** 0.5


def measure_until_clear(pool, family, index, options):
    """The repeats are doubled, up to three times, and all of them count."""
    tally, size = Tally(), options.repeats or cells_of(family)[index].repeats
    for _ in range(1 if options.repeats else 4):
        first = options.first_seed + tally.repeats
        seeds = range(first, first + max(size, tally.repeats))
        shares = [pool.submit(measure_share, family, index, seeds[k :: options.jobs]) for k in range(options.jobs)]
        tally = sum((share.result() for share in shares), tally)
        if is_clear(tally):
            break
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("families", nargs="*", default=FAMILIES)
    parser.add_argument("--only", default="", help="a regular expression for the cells' names")
    parser.add_argument("--repeats", type=int, help="in place of each cell's own")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--faults", action="store_true", help="show only the cells that miss a target")
    parser.add_argument("--why", action="store_true", help="show each cell's commonest warning")
    options = parser.parse_args()

    header("cell", "repeats", "silent misses", "of", "warned", "needlessly", "")
    failures, by_method = 0, defaultdict(list)
    with ProcessPoolExecutor(options.jobs, initializer=without_presentation) as pool:
        for family in options.families:
            for index, cell in enumerate(cells_of(family)):
                if not re.search(options.only, cell.name):
                    continue
                tally = measure_until_clear(pool, family, index, options)
                failures += show(cell, tally, options.why, options.faults)
                by_method[cell.method].append((cell, tally))
    summarise(by_method)
    raise SystemExit(bool(failures))


def summarise(by_method):
    """Print the table of docs/benchmarks.md."""
    header("method", "cells", "repeats", "silent misses", "benign, warned", "awkward, warned needlessly")
    for method, measured in sorted(by_method.items()):
        repeats = [tally.repeats for _, tally in measured]
        worst = max(tally.worst / tally.repeats for _, tally in measured)
        benign = [tally.warned / tally.repeats for cell, tally in measured if cell.benign]
        awkward = [tally.needless / tally.repeats for cell, tally in measured if not cell.benign]
        row(
            f"`{method.replace('.', ': ')}`",
            len(measured),
            " to ".join(f"{count:,}" for count in sorted({min(repeats), max(repeats)})),
            f"{worst:.1%}",
            f"{max(benign):.0%}" if benign else "",
            f"{sum(awkward) / len(awkward):.0%}" if awkward else "",
        )


def show(cell, tally, why, only_faults):
    """Print the cell's row, and return whether it misses a target."""
    missed, warned, needless = (part / tally.repeats for part in (tally.worst, tally.warned, tally.needless))
    verdict = ""
    if missed > MOST_SILENT_MISSES:
        verdict = "MISSES"
    elif cell.benign and warned > MOST_BENIGN_WARNINGS:
        verdict = "NOISY"
    if only_faults and not verdict:
        return False
    worst = tally.silent_misses.most_common(1)[0][0] if tally.worst else ""
    name = cell.name + (", benign" if cell.benign else "")
    row(name, tally.repeats, f"{missed:.1%}", worst, f"{warned:.0%}", f"{needless:.0%}", verdict)
    if why and tally.warnings:
        print("    " + tally.warnings.most_common(1)[0][0][:200])
    return bool(verdict)


if __name__ == "__main__":
    main()
