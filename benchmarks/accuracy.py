"""Default settings on the reference cases, against the targets. Exits 1 if one is missed.

A row shows the worst value over the seeds. Errors are relative; from 16 dimensions on, that of the energy is
relative to the distance between the best Gaussian's energy and the reference. "refined" is the energy error of
`dgpe refine`, started from the run.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

import dgpe
from benchmarks.common import REFERENCES, case_file, density_error, header, in_parallel, row, run_dgpe

PAPER_LOW = ("lattice2d", "harmonic2d", "wide-lattice2d", "lattice3d")
COLUMNS = ("energy", "error bar", "μ", "residual", "density", "virial", "refined", "steps", "seconds", "GB")


def targets(case):
    if case in PAPER_LOW:
        return {
            "energy": 1e-5,
            "error bar": 1e-5,
            "μ": 2e-4,
            "residual": 2e-3,
            "density": 2e-3,
            "refined": 1e-8,
            "GB": 2,
        }
    if "grid" in REFERENCES[case]:
        return {"energy": 1e-5, "density": 3e-3, "refined": 1e-8, "GB": 2}
    if case.startswith("chain"):
        return {"energy": 1e-4, "GB": 4}
    if case in ("coupled16d", "coupled32d", "coupled64d"):
        return {"energy": 1e-2, "GB": 4}
    return {"energy": 3e-5, "error bar": 5e-5, "μ": 5e-4, "residual": 1e-4, "virial": 2e-3, "GB": 2}


def figures(case, run):
    reference = REFERENCES[case]
    scale = abs(reference["energy"])
    if targets(case)["energy"] == 1e-2:
        scale = reference["best_gaussian_energy"] - reference["energy"]
    density = refined = np.nan
    if "grid" in reference:
        density = density_error(dgpe.load(run.folder), dgpe.refine(case_file(case)))
        refined = dgpe.refine(run.folder).energy.value / reference["energy"] - 1
    excess, bar = run.value("energy") - reference["energy"], run.result["energy"]["error"] or np.nan
    values = (
        *(excess / scale, bar / scale, run.error("chemical_potential", reference), run.value("residual")),
        *(density, run.value("virial_ratio") - 1, refined, run.result["steps"], run.seconds, run.gigabytes),
    )
    found = dict(zip(COLUMNS, map(abs, values)))
    misses = [name for name, target in targets(case).items() if not found[name] <= target]
    misses += ["below the reference"] * (excess < -4 * bar - reference["energy_uncertainty"])
    return found, misses + ["warning"] * bool(run.result["warnings"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(REFERENCES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time, each on one core")
    parser.add_argument("--out", type=Path, default=Path("runs/accuracy"))
    arguments = parser.parse_args()

    def run_case(case, prefix):
        return [
            run_dgpe(case_file(case), arguments.out / f"{case}-{seed}", f"run.seed={seed}", prefix=prefix)
            for seed in arguments.seeds
        ]

    print(header("case", *COLUMNS, "missed"), flush=True)
    missed = False
    for case, runs in zip(arguments.cases, in_parallel(run_case, arguments.cases, arguments.jobs)):
        found, misses = zip(*(figures(case, run) for run in runs))
        names = sorted({name for some in misses for name in some})
        print(row(case, *(max(one[name] for one in found) for name in COLUMNS), ", ".join(names)), flush=True)
        missed |= bool(names)
    sys.exit(missed)


if __name__ == "__main__":
    main()
