"""Every term's action is the derivative of its energy, on both engines."""

import numpy as np
import pytest

from dgpe.grid.basis import Basis
from dgpe.grid.equation import Equation, GridWave
from dgpe.grid.space import Space
from dgpe.model.terms import TERMS
from dgpe.network.estimators.hamiltonian import PointWave
from dgpe.runs.request import Request

PLANE = {"dimension": 2, "beta": 7, "potential": "x^2 + sin(y)", "domain": [-7, 7]}
PAIR = PLANE | {"beta": [[7, 2], [2, 5]], "potential": ["x^2", "y^2"]}
ATOMS = {"dimension": 3, "species": "Dy-164", "atoms": 300, "scattering_length": "90 a0", "domain": [-7, 7]}
ATOMS |= {"trap_frequencies": ["50 Hz"] * 3}
# Between them, these must have every term.
PROBLEMS = [
    PLANE | {"rotation": 1.3, "local_energy": "9*rho^2*log(3*rho) + rho^2.5", "potential": "r^2"},
    PAIR | {"mixture": {"masses": [1, 3], "rabi": 2, "detuning": 1, "spin_orbit": 0.7}},
    PLANE | {"spinor": {"beta": -3, "quadratic_zeeman": 0.4}},
    PLANE | {"boundary": "periodic", "projection": [[1, 0.618]]},
    ATOMS | {"lhy": True, "dipolar": {"axis": [1, 0, 2]}},
]
CASES = [
    (problem, term)
    for one in PROBLEMS
    for problem in [Request.read({"problem": one}).problem]
    for term in problem.terms
]


def on_grid(problem, term, basis):
    equation = Equation(problem, Space(basis), 0.0)

    def evaluated(psi):
        wave = GridWave(equation, equation.tables | equation.kernels, psi)
        return term(wave), term.stiffness(wave)

    return evaluated


def rows(field):
    return field.reshape(len(field), -1)


def on_points(problem, term, basis):
    """The network's wave at the grid's points, with the derivatives of ψ from the grid."""
    equation = Equation(problem, Space(basis), 0.0)

    def evaluated(psi):
        grid = GridWave(equation, equation.tables | equation.kernels, psi)
        size, d = np.sqrt(grid.total), problem.dimension
        spinor, curvature, *slopes = (rows(a / size) for a in (psi, grid.laplacian(), *map(grid.derivative, range(d))))
        derivatives = {
            "points": rows(basis.tabulate(np.transpose)),
            "slopes": np.stack(slopes, 1),
            "curvature": curvature,
        }
        wave = PointWave(np.log(grid.total.ravel()), rows(grid.potential()), spinor, **derivatives)
        part, stiffness = term(wave), term.stiffness(wave)
        energy = np.vdot(np.asarray(part.energy), grid.total) * basis.cell
        field, action, stiffness = (
            None if a is None else np.asarray(a * np.ones(wave.psi.shape)).reshape(psi.shape)
            for a in (*part[1:], stiffness)
        )
        return part._replace(energy=energy, field=field, action=None if action is None else action * size), stiffness

    return evaluated


def test_the_cases_have_every_term():
    assert {type(term) for _, term in CASES} == set(TERMS)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("engine", "problem", "term"),
    [
        (engine, *case)
        for engine in (on_grid, on_points)
        for case in CASES
        if engine is on_grid or case[1].name != "dipolar"
    ],
    ids=lambda value: getattr(value, "__name__", getattr(value, "name", "")),
)
def test_the_action_is_the_derivative_of_the_energy(engine, problem, term):
    basis, random = Basis(problem.domain, [31, 29, 27][: problem.dimension]), np.random.default_rng(0)

    def field():
        shifts, waves = random.normal(0, 0.6, (2, problem.components, 1, problem.dimension))
        return 0.3 * basis.tabulate(lambda x: np.exp((-((x - shifts) ** 2) / 4 + 1j * waves * x).sum(axis=2)))

    evaluated, psi, change = engine(problem, term, basis), field(), field()
    part, stiffness = evaluated(psi)
    action = sum(
        piece for piece in (part.action, None if part.field is None else part.field * psi) if piece is not None
    )
    ahead, behind = (evaluated(psi + step * change)[0].energy for step in (1e-5, -1e-5))
    assert abs(ahead - behind) / 2e-5 > 1e-3, "it would compare 0 with 0"
    assert 2 * np.vdot(change, np.asarray(action)).real * basis.cell == pytest.approx((ahead - behind) / 2e-5, rel=1e-7)
    if stiffness is not None and problem.components == 1:
        denser, thinner = (evaluated(psi * np.exp(step / 2))[0].field for step in (1e-5, -1e-5))
        np.testing.assert_allclose(stiffness, (denser - thinner) / 2e-5, rtol=1e-6, atol=1e-9)
