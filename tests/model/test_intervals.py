"""The bounds of a formula hold all of its values, and close in on them."""

import numpy as np
import pytest

from dgpe.formulas.expressions import COMPARISONS, FUNCTIONS
from dgpe.formulas.intervals import Interval, bounds
from dgpe.formulas.parser import Formula, parse_formula
from dgpe.reading.in_time.changes import Ramp

ARGUMENTS = ["3*x - y", "x*y + 0.5", "y"]
TEXTS = [
    *(f"{name}({', '.join(ARGUMENTS[:count])})" for name, (count, _) in FUNCTIONS.items()),
    *(f"(floor(x) {symbol} floor(y))" for symbol in COMPARISONS),
    *("(x > 0) & (y < x)", "(x > 1) | (y > 1)", "where(x < y, x, -y)", "x % 0.7", "1/(x - y)", "x^-2", "x^3 - y^4"),
    *("abs(x)^y", "abs(x)^0.3", "exp(-x^2 + 9*i*x*y)", "(x + i*y)^3/(1 + i*x)", "abs(x + i*y)", "where(x > 0, i, x)"),
]
RAMP = Formula((Ramp(np.array([-1, 0.1, 0.1001, 0.1002, 2]), np.array([2, 0, 9, 0, -1])), ("axis", 0)))


@pytest.mark.parametrize("text", [*TEXTS, "ramp"])
def test_every_value_lies_within_bounds_that_shrink_with_the_box(text):
    formula = RAMP if text == "ramp" else parse_formula(text, 2, {"i": 1j}, "test")
    random = np.random.default_rng(0)
    corners = random.uniform(-2, 2, (400, 2))
    widths = []
    for size in (2, 0.2, 1e-7):
        found = bounds([formula.tree], list(map(Interval, corners.T, corners.T + size)))[formula.tree]
        with np.errstate(all="ignore"):
            values = formula(np, corners + size * random.random((60, *corners.shape)))
        for part, (low, high) in zip((values.real, values.imag), found.parts):
            slack = 1e-12 * (1 + np.abs(part))
            assert not ((part < low - slack) | (part > high + slack)).any()
        has_value = np.isfinite(values).all(axis=0)
        widths.append(np.quantile(np.abs(found.high[has_value] - found.low[has_value]), 0.9) if size < 1 else np.inf)
    assert widths[-1] < 1e-4
