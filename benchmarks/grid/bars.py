"""The grid's error bars at loose tolerances, against a far tighter solve: python -m benchmarks.grid.bars"""

import warnings

import numpy as np

import dgpe
from benchmarks.common import PHYSICS, REFERENCES, case_file, header, row
from dgpe.config.files import read_config
from dgpe.runs.sweeps.table import columns

CASES = [name for name, reference in REFERENCES.items() if "grid" in reference]
CASES += [name for name in PHYSICS if name.endswith(("1d", "2d")) or name in ("vortices7", "dipolar3d")]
TOLERANCES = (1e-4, 1e-5, 1e-6, 1e-7)


def solved(case, tolerance, starts=None):
    overrides = [f"refine.tolerance={tolerance}"] + [f"run.starts={starts}"] * bool(starts)
    with warnings.catch_warnings(action="ignore"):
        found = columns(dgpe.refine(read_config(case_file(case), overrides)[0])._result)
    return {name: estimate for name, estimate in found.items() if name not in ("residual", "virial_ratio")}


def ratios(case, tolerances=TOLERANCES):
    """|error| / bar by tolerance and quantity, and whether the bar exceeds the uncertainty of the tight solve."""
    starts = 4 if case.startswith(("vortices", "immiscible")) else 1
    truth = solved(case, 1e-11, starts)
    for tolerance in tolerances:
        for name, (value, error) in solved(case, tolerance, starts).items():
            exact, uncertainty = truth[name]
            if np.isnan(exact) and np.isnan(value):  # the size of an empty component
                continue
            # A quantity that a symmetry or a constraint fixes has no error to judge the bar's padding by.
            judged = error > uncertainty and abs(value - exact) > 1e-13
            yield tolerance, name, abs(value - exact) / (np.hypot(error, uncertainty) + 1e-300), judged


def main():
    print(header("case", "values", "within 3 bars", "worst", "median error over bar"))
    found = {case: list(ratios(case)) for case in CASES}
    for case, entries in (found | {"all": [entry for some in found.values() for entry in some]}).items():
        sizes, worst = np.array([entry[2] for entry in entries]), max(entries, key=lambda entry: entry[2])
        median = float(np.median([entry[2] for entry in entries if entry[3]]))
        print(row(case, len(sizes), f"{np.mean(sizes <= 3):.1%}", f"{worst[2]:.2g} ({worst[1]}, {worst[0]:g})", median))


if __name__ == "__main__":
    main()
