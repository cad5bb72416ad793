"""Judge every estimate of some random problems. Exits 1 unless 99% lie within three bars, and all within ten or warn.

python -m benchmarks.unchosen [FIRST_SEED LAST_SEED] [--jobs N] [--open]
"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

from benchmarks.common import header, row
from benchmarks.unchosen.judge import judge

_MOST_SECONDS = 60
_TITLES = {"refine": "ground states", "modes": "modes", "evolve": "motions"}


def summary(title, judged):
    ratios = np.array([ratio for one in judged for ratio in one.ratios.values()])
    silent = max((ratio for one in judged if not one.has_warning for ratio in one.ratios.values()), default=0)
    cells = (
        len(judged),
        sum(one.status == "converged" for one in judged),
        len(ratios),
        f"{sum(one.sharp for one in judged) / len(ratios):.0%}",
        f"{np.mean(ratios <= 3):.2%}",
        f"{silent:.2g}",
        f"{np.median([one.seconds for one in judged]):.1f}",
    )
    print(row(title, *cells))
    return np.mean(ratios <= 3) >= 0.99 and silent <= 10


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=[2000, 2299])
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--open", action="store_true", help="draw motions with losses, pumps, damping and open walls")
    arguments = parser.parse_args()
    first, last = arguments.seeds
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn")) as pool:
        judged = list(
            pool.map(partial(judge, most_seconds=_MOST_SECONDS, is_open=arguments.open), range(first, last + 1))
        )
    names = ("draws", "converged", "estimates", "reference surer than the bar", "within 3 bars")
    print(header("", *names, "worst without a warning, in bars", "median seconds"))
    for command, title in () if arguments.open else _TITLES.items():
        if some := [one for one in judged if one.command == command]:
            summary(title, some)
    sys.exit(not summary("open motions" if arguments.open else "all", judged))


if __name__ == "__main__":
    main()
