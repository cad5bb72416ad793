"""What the reports of all drivers say of a state and its grid."""

import numpy as np

from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.equation import Equation
from dgpe.model.results.report import Report, Values

ACROSS_THE_EDGE = "the cloud reaches a periodic edge of the box, across which rotation has no meaning"
CLEAR_THE_EDGE = "Enlarge problem.domain, or give it walls"


def described(basis: Basis, prefix: str = "") -> dict[str, list]:
    """Return the diagnostics that give a grid and its box."""
    box = np.column_stack([basis.domain.lower, basis.domain.upper])
    return {f"{prefix}grid": list(basis.shape), f"{prefix}box": box.tolist()}


def report_on_grid(equation: Equation, values: Values, errors: Values) -> Report:
    """Begin the report of a state that has these values."""
    report = Report.from_arrays(values, errors, equation.problem)
    report.diagnostics |= described(equation.space.basis)
    return report
