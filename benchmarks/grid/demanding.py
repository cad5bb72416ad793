"""Thin, brief and kinked input, and a long time of flight, from the command line. Exits 1 on a miss.

python -m benchmarks.grid.demanding [CASE ...]
"""

import json
import sys
from functools import reduce
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.common import header, row, run_dgpe

FOLDER = Path(__file__).parents[1] / "demanding"
CASES = json.loads((FOLDER / "references.json").read_text())
_MOST_SECONDS = 60


def compared(result, reference):
    """Yield each value's name, its error and its bar."""
    for name, exact in reference["values"].items():
        found = reduce(lambda entry, key: entry[int(key) if key.isdigit() else key], name.split("/"), result)
        yield name, abs(found["value"] - exact), found["error"]


def is_right(result, reference):
    return result["status"] == "converged" and all(
        error < min(3 * bar + reference["uncertainty"], reference["tolerance"] * max(reference["values"][name], 1))
        for name, error, bar in compared(result, reference)
    )


def main():
    print(header("case", "value", "its error", "error bar", "reference's uncertainty", "grid", "seconds"))
    missed = False
    with TemporaryDirectory() as folder:
        for case in sys.argv[1:] or CASES:
            reference = CASES[case]
            run = run_dgpe(FOLDER / f"{case}.toml", Path(folder, case), command=reference["command"])
            name, error, bar = max(compared(run.result, reference), key=lambda entry: entry[1])
            grid = " × ".join(map(str, run.result["diagnostics"]["grid"]))
            print(row(case, f"`{name}`", error, bar, reference["uncertainty"], grid, run.seconds), flush=True)
            missed |= not is_right(run.result, reference) or run.seconds > _MOST_SECONDS
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
