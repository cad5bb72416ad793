"""A result's modes as people read them."""

import math
from collections.abc import Mapping

from dgpe.model.results.estimate import Estimate
from dgpe.model.results.report import Report
from dgpe.store.result_text import Row


def describe_symmetry(labels: Mapping[str, int]) -> str:
    """Put a mode's quantum numbers into words, such as "m = +2, z odd"."""
    parities = [f"{axis} {'even' if sign > 0 else 'odd'}" for axis, sign in labels.items() if axis != "m"]
    turning = [f"m = {labels['m']:+}".replace("+0", "0")] if "m" in labels else []
    return ", ".join(turning + parities)


def _text(estimate: Estimate, factor: float | None, unit: str) -> str:
    return str(estimate) + (f" ({estimate.scaled(factor).digits(most=8)} {unit})" if factor else "")


def mode_rows(report: Report, hertz: float | None) -> list[Row]:
    """List each mode, and the verdict. `hertz` is the unit of energy, if the problem has one."""
    if "modes" not in report.facts:
        return []
    per_second = hertz and math.tau * hertz
    frequencies = [_text(mode["frequency"], hertz, "Hz") for mode in report.facts["modes"]]
    width = max(map(len, frequencies))
    rows = [("zero modes", str(report.facts["zero_modes"]))]
    for number, (mode, frequency) in enumerate(zip(report.facts["modes"], frequencies)):
        rate = mode["growth_rate"]
        growth = f"grows at {_text(rate, per_second, '/s')}" if rate.value > 0 else ""
        remarks = "; ".join(filter(None, [describe_symmetry(mode["symmetry"]), growth]))
        rows.append((f"mode {number}", f"{frequency:<{width}}  {remarks}".rstrip()))
    verdict = report.facts["stability"]
    if report.facts["growth_rate"].value > 0:
        verdict += f", at the rate {_text(report.facts['growth_rate'], per_second, '/s')}"
    if directions := report.facts["negative_directions"]:
        verdict += f"; the energy falls along {directions} direction(s)"
    return [*rows, ("stability", verdict)]
