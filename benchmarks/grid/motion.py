"""The motion of every case with a reference, from the command line and with default settings. Exits 1 on a miss.

python -m benchmarks.grid.motion [CASE ...]
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import dgpe
from benchmarks.common import MOTION_CASES, header, motion_case, row, run_dgpe


def errors(solution, reference):
    """That of the density over its peak, and the relative ones of the energy and of the mean square radius."""
    of_density = np.abs(solution.density(reference["points"]) - reference["density"]).max() / reference["peak_density"]
    return of_density, *(
        abs(getattr(solution, key).value / reference[key] - 1) for key in ("energy", "mean_square_radius")
    )


def main():
    print(
        header(
            "case",
            "density",
            "energy",
            "⟨r²⟩",
            "reference's uncertainty",
            "density's error bar",
            "grid",
            "time steps",
            "seconds",
        )
    )
    missed = False
    with TemporaryDirectory() as folder:
        for case in sys.argv[1:] or MOTION_CASES:
            run = run_dgpe(motion_case(case), Path(folder, case), command="evolve")
            found = errors(dgpe.load(run.folder), MOTION_CASES[case])
            uncertainty = MOTION_CASES[case]["uncertainty"]
            diagnostics = run.result["diagnostics"]
            figures = (
                diagnostics["density_error"],
                " × ".join(map(str, diagnostics["grid"])),
                diagnostics["time_steps"],
            )
            print(row(case, *found, uncertainty, *figures, run.seconds), flush=True)
            missed |= run.result["status"] != "converged" or max(found) > 1e-5 + 3 * uncertainty
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
