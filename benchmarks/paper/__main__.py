"""Reproduce the paper: a table for each experiment in OUT/NAME.md, and figures beside it."""

import argparse
from pathlib import Path

from benchmarks.common import header, row
from benchmarks.paper import ablations, comparisons
from benchmarks.paper.lab import Lab
from dgpe.parallel.devices.mesh import numerics

EXPERIMENTS = {
    function.__name__: function
    for function in (
        *(comparisons.errors, comparisons.norm_dnn, comparisons.costs, comparisons.against_sr),
        *(comparisons.adis_against_grid, comparisons.warm_start, comparisons.dimensions),
        *(ablations.fourier, ablations.nystrom_rank, ablations.alpha),
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="*", default=list(EXPERIMENTS), help=", ".join(EXPERIMENTS))
    parser.add_argument("--size", choices=("quick", "short", "full"), default="short", help=Lab.__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/paper"))
    arguments = parser.parse_args()
    if unknown := set(arguments.experiments) - set(EXPERIMENTS):
        parser.error(f"no such experiment: {', '.join(unknown)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    lab = Lab(arguments.size, arguments.out)
    for name in arguments.experiments:
        with numerics():
            columns, *rows = EXPERIMENTS[name](lab)
        text = "\n".join([f"## {name}", "", header(*columns), *(row(*cells) for cells in rows), ""])
        (arguments.out / f"{name}.md").write_text(text)
        print(text, flush=True)


main()
