"""Any number of a problem can be a named parameter, through formulas and laboratory units."""

from pathlib import Path

import numpy as np
import pytest

import dgpe
from dgpe.config.schema import EvolutionSettings
from dgpe.errors import InputError
from dgpe.formulas.varying import Varying
from dgpe.grid.core.numbers import numbers, tabulate
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.space import Space
from dgpe.grid.equation import Equation
from dgpe.grid.operators import apply_hamiltonian
from dgpe.reading.family import Variants
from dgpe.reading.in_time.changes import Control
from dgpe.reading.in_time.schedule import read_schedule
from dgpe.runs.identity.request import Request
from dgpe.units.quantities import number_and_unit

LINE = {"dimension": 1, "beta": 5, "potential": "x^2/2", "domain": [-6, 6]}
PAIR = LINE | {"beta": [[5, 2], [2, 4]]}
ATOMS = {"dimension": 3, "species": "Dy-164", "atoms": 1e4, "scattering_length": "90 a0", "domain": [-4, 4]}
ATOMS |= {"trap_frequencies": ["50 Hz", "2π × 6e1 Hz", "900 rad/s"]}
CIGAR = ATOMS | {"dimension": 1, "species": "Rb-87", "trap_frequencies": ["20 Hz", "1 kHz", "2 kHz"]}
TWO = {"species": None, "mass": ["87 u", "41 u"], "scattering_length": [["90 a0", "0 a0"], ["0 a0", "70 a0"]]}
IN_UNITS = {"units": {"length": "um", "energy": "Hz"}, "constants": {"depth": "3 nK", "waist": "2 um", "n": 2}}
COUPLED = {"coupling": [{"matrix": "sigma_x", "strength": "40 Hz"}, {"matrix": "F_z", "strength": 3, "momentum": "x"}]}
CASES = [
    (
        LINE | {"constants": {"w": 1.5, "g": 2}, "potential": "w*x^2 + sin(g*x)", "local_energy": "g*rho^w"},
        "constants.w",
    ),
    (LINE | {"vector_potential": [0.4]}, "beta vector_potential.0"),
    (LINE | {"dimension": 2, "rotation": 0.0}, "rotation"),
    (PAIR | {"mixture": {"masses": [1, 2], "rabi": 0, "detuning": 1}}, "beta.1.1 mixture.masses.1 mixture.rabi"),
    (LINE | {"spinor": {"spin": 2, "beta": 1, "singlet": 0, "quadratic_zeeman": 1}}, "spinor.beta spinor.singlet"),
    (ATOMS | {"lhy": True, "dipolar": {"length": "130 a0"}}, "atoms scattering_length dipolar.length"),
    (ATOMS | {"dipolar": {}}, "trap_frequencies.0 trap_frequencies.1 trap_frequencies.2"),
    (ATOMS | TWO | {"lhy": True}, "mass.1 scattering_length.0.0 atoms"),
    (CIGAR | {"scattering_length": "0 a0"}, "scattering_length trap_frequencies.2"),
    (CIGAR | IN_UNITS | {"potential": "depth*exp(-n*(x/waist)^2)"}, "constants.depth constants.waist constants.n"),
    (CIGAR | TWO | {"mixture": {"rabi": "30 Hz", "spin_orbit": "1 / um"}}, "mixture.rabi mixture.spin_orbit mass.0"),
    (CIGAR | TWO | COUPLED, "coupling.0.strength coupling.1.strength"),
    (
        CIGAR | {"scattering_length": None, "spinor": {"scattering_lengths": ["101 a0", "100 a0"]}},
        "spinor.scattering_lengths.0 atoms",
    ),
]


def read(settings, keys):
    request = Request.read({"problem": {key: value for key, value in settings.items() if value is not None}})
    variants = Variants(request.problem, Path())
    return request.config.problem, variants, variants.family(request.config.problem, keys.split())


def with_value(setting, path, value):
    if not path:
        return number_and_unit(setting)[1].replace("1", repr(value), 1) if isinstance(setting, str) else value
    name = int(path[0]) if isinstance(setting, list) else path[0]
    changed = setting.copy()
    changed[name] = with_value(setting[name], path[1:], value)
    return changed


@pytest.mark.parametrize(("settings", "keys"), CASES, ids=[keys for _, keys in CASES])
def test_a_member_of_a_family_is_the_problem_that_is_read_with_its_values(settings, keys):
    given, variants, family = read(settings, keys)
    values = {key: 1.2 * value + 0.1 * (index + 1) for index, (key, value) in enumerate(family.parameters.items())}
    changed = given.model_dump(exclude_unset=True)
    for key, value in values.items():
        changed = with_value(changed, key.split("."), value)
    problem = variants.problem(type(given)(**changed))
    space = Space(Basis(problem.domain, [5] * problem.dimension))
    psi = np.random.default_rng(0).normal(size=(problem.components, *space.basis.shape, 2)) @ [0.1, 0.1j]
    expected = apply_hamiltonian(Equation.tabulate(problem, space), psi)
    equation = tabulate(family, space)
    assert apply_hamiltonian(numbers(equation, values), psi) == pytest.approx(expected, rel=1e-10)
    assert apply_hamiltonian(numbers(equation, {}), psi) != pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("settings", "key", "message"),
    [
        (LINE, "constants.w", "no number or quantity"),
        (LINE, "potential", "no number or quantity"),
        (LINE, "domain.0", "cannot vary: the box"),
        (PAIR | {"mixture": {"populations": [1, 2]}}, "mixture.populations.0", "cannot vary"),
        (CIGAR | TWO | {"atoms": [100, 200]}, "atoms.0", "one species alone"),
        (LINE | {"constants": {"w": 1}, "pair_potential": "exp(-w*r)"}, "constants.w", "not with a free parameter"),
    ],
)
def test_a_parameter_that_would_be_ignored_is_refused(settings, key, message):
    with pytest.raises(InputError, match=message):
        family = read(settings, key)[2]
        tabulate(family, Space(Basis(family.problem.domain, [5])))


def test_a_varying_number_cannot_lose_its_formula():
    with pytest.raises(TypeError):
        np.array([Varying.parameter("a", 1)], float)


def test_a_number_may_pass_through_a_value_at_which_its_term_would_have_another_form():
    """The tight traps of both species are alike at first, so that one kernel would do for all pairs."""
    traps = [["20 Hz", "1 kHz", "1 kHz"]] * 2
    problem = CIGAR | {"atoms": 100, "trap_frequencies": traps, "dipolar": {"length": "50 a0"}, "domain": [-8, 8]}
    ramp = {"times": [0.05, 0.1], "values": ["1 kHz", "1.1 kHz"]}
    changes = {"trap_frequencies": [traps[0], ["20 Hz", ramp, "1 kHz"]]}
    motion = dgpe.evolve({"problem": problem, "evolution": {"duration": 0.1, "frames": 2, "changes": changes}})
    first, middle, last = motion.history["energy"]
    assert middle == pytest.approx(first, abs=1e-6) and abs(last - first) > 1e-4


def test_a_long_ramp_is_read_with_as_few_evaluations_as_a_short_one(monkeypatch):
    request = Request.read({"problem": LINE})
    calls = []
    evaluate = Control.at
    monkeypatch.setattr(Control, "at", lambda *arguments: calls.append(1) or evaluate(*arguments))
    counts = []
    for points in (10, 1000):
        times = np.linspace(0, 1, points)
        ramp = {"times": times.tolist(), "values": np.random.default_rng(0).random(points).tolist()}
        schedule = read_schedule(
            request.config.problem,
            request.problem,
            EvolutionSettings(duration=1, changes={"beta": ramp}),
            1.0,
            Path(),
            probe=None,
        )
        assert schedule.stops == pytest.approx(times[1:])
        assert schedule.row(times[7]) == pytest.approx([ramp["values"][7]], abs=1e-14)
        counts.append(len(calls) - sum(counts))
    assert counts[0] == counts[1]
