"""The modes of every case with a reference, from the command line and with default settings. Exits 1 on a miss.

python -m benchmarks.grid.modes [CASE ...]
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.common import MODE_CASES, header, mode_case, row, run_dgpe


def distance(modes, growth_rate, reference):
    """The largest error in the growth rate, or in |ω| of the stable modes, given as pairs of Re ω and Im ω."""
    stable = np.sort([abs(frequency) for frequency, rate in modes if rate == 0])
    expected = reference["frequencies"]
    return max(np.abs(stable[: len(expected)] - expected).max(), abs(growth_rate - reference["growth_rate"]))


def main():
    print(header("case", "modes", "error", "reference's uncertainty", "largest bar", "grid", "verdict", "seconds"))
    missed = False
    with TemporaryDirectory() as folder:
        for case in sys.argv[1:] or MODE_CASES:
            run = run_dgpe(mode_case(case), Path(folder, case), command="modes")
            result = run.result
            modes = [(mode["frequency"]["value"], mode["growth_rate"]["value"]) for mode in result["modes"]]
            error = distance(modes, result["growth_rate"]["value"], MODE_CASES[case])
            uncertainty = MODE_CASES[case]["uncertainty"]
            bar = max(mode["frequency"]["error"] for mode in result["modes"])
            grid = " × ".join(map(str, result["diagnostics"]["modes_grid"]))
            print(row(case, len(modes), error, uncertainty, bar, grid, result["stability"], run.seconds), flush=True)
            missed |= result["status"] != "converged" or error > 1e-6 + 3 * uncertainty
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
