"""Each open system with a reference, as a whole process with an empty cache. Exits 1 on a miss.

python -m benchmarks.open.cases
"""

import json
import sys
from functools import reduce
from operator import getitem
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.common import header, row, run_dgpe

FOLDER = Path(__file__).parent
CASES = json.loads((FOLDER / "references.json").read_text("utf-8"))
_SECONDS = {False: 30, True: 120}  # without noise, and with it


def misses(text, case):
    """The largest error in a result.json, over the value or 1, and the largest in bars."""
    errors = []
    for path, exact in case["values"].items():
        value, bar = reduce(getitem, path.split("/"), json.loads(text)).values()
        scale = max(abs(exact), 1)
        errors.append((abs(value - exact) / scale, abs(value - exact) / np.hypot(bar, case["uncertainty"] * scale)))
    return np.max(errors, axis=0).tolist()


def main():
    print(header("case", "largest error", "in bars", "tolerance", "seconds", "meets its target"))
    verdicts = []
    for name, case in CASES.items():
        with TemporaryDirectory() as folder:
            prefix = ("env", f"JAX_COMPILATION_CACHE_DIR={folder}/cache")
            run = run_dgpe(FOLDER / f"{name}.toml", Path(folder, name), prefix=prefix, command="evolve")
        error, bars = misses(json.dumps(run.result), case)
        has_noise = "trajectories" in run.result  # and so a tolerance that is the size of a bar
        is_near = bars <= 3 and error <= case["tolerance"] * (3 if has_noise else 1)
        verdicts.append(is_near and run.result["status"] == "converged" and run.seconds <= _SECONDS[has_noise])
        print(row(name, error, bars, case["tolerance"], run.seconds, "yes" if verdicts[-1] else "**no**"), flush=True)
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()
