"""Identical bosons, against two atoms on a dense grid and against the Bethe ansatz."""

import h5py
import numpy as np
import pytest
from scipy.optimize import brentq, fsolve
from scipy.special import gamma, pbdv

import dgpe
from dgpe.model.results.report import Report
from dgpe.parallel.devices.mesh import make_mesh
from dgpe.runs.adapters.network import NetworkAdapter
from dgpe.runs.identity.request import Request
from dgpe.runs.results.verdict import conclude
from dgpe.store.result import Estimate, Result
from tests.support import Listener, outcome, run_here, shell, write_config

TRAPPED = {"dimension": 1, "particles": 2, "beta": 3, "potential": "x^2/2", "domain": [-8, 8]}
RING = {"dimension": 1, "particles": 5, "beta": 10, "potential": "0", "domain": [0, 5], "boundary": "periodic"}
RUBIDIUM = {"dimension": 1, "particles": 6, "species": "Rb-87", "scattering_length": "100 a0"}
RUBIDIUM |= {"trap_frequencies": ["20 Hz", "2 kHz", "2 kHz"]}
BRIEF = {
    "ansatz": {"width": 3, "depth": 1},
    "sampling": {"walkers": 256, "burn_in": 8},
    "evaluation": {"samples": 4096},
    "run": {"max_steps": 8, "tolerance": 0, "precision": "float64", "checkpoint_every": 3},
}


def two_atoms(contact):
    """Busch, Englert, Rzążewski and Wilkens: the energy, and ψ on a grid."""
    order = brentq(lambda nu: 2**1.5 * gamma((1 - nu) / 2) / gamma(-nu / 2) + contact, 1e-9, 1 - 1e-9)
    line = np.linspace(-6, 6, 601)
    psi = np.exp(-(np.add.outer(line, line) ** 2) / 4) * pbdv(order, np.abs(np.subtract.outer(line, line)))[0]
    return 1 + order, line, psi / np.sqrt((psi**2).sum()) / (line[1] - line[0])


def lieb_liniger(count, contact, length):
    numbers = 2 * np.pi * (np.arange(count) - (count - 1) / 2)

    def equations(k):
        return k * length - numbers + 2 * np.arctan(np.subtract.outer(k, k) / contact).sum(axis=1)

    return (fsolve(equations, numbers / length / 2, xtol=1e-13) ** 2).sum() / 2


def assert_within_bars(estimate, truth, most):
    assert abs(estimate.value - truth) < 3 * estimate.error < 3 * most, (estimate, truth)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dimension": 2}, "beta = 0"),
        ({"dimension": 4, "beta": 0}, "that of one atom"),
        ({"particles": 300}, "the most is 256"),
        ({"particles": 0}, "problem.particles"),
        ({"particles": 2.5}, "problem.particles"),
        ({"rotation": 0.5}, "Leave out problem.rotation"),
        ({"atoms": 5}, "Leave out problem.atoms"),
        ({"beta": [[1, 0], [0, 1]]}, "all atoms are alike"),
        ({"pair_potential": "1/r^3"}, "Soften it"),
        ({"pair_potential": "-1/r^2"}, "fall into each other"),
        ({"pair_potential": "sqrt(1 - r)"}, "not finite"),
        ({"pair_potential": "1/sqrt(1 + r^2)", "boundary": "periodic"}, "falls too slowly"),
    ],
)
def test_what_has_no_answer_is_refused(change, message):
    with pytest.raises(dgpe.InputError, match=message):
        Request.read({"problem": TRAPPED | change})


def test_a_network_that_is_not_symmetric_is_refused():
    with pytest.raises(dgpe.InputError, match="not symmetric"):
        dgpe.solve({"problem": TRAPPED, "ansatz": {"kind": "dense"}})


def test_on_a_ring_the_pairs_have_all_their_images():
    """Σₙ 1/(x + nL)² = (π/L)²/sin²(πx/L)."""

    class Wave:
        xp = np
        places = np.array([[0.3, 4.9], [1.1, 2.0], [4.0, 0.2]])
        coordinate = staticmethod(places.__getitem__)
        mean = staticmethod(lambda field: field)

    term = Request.read({"problem": RING | {"particles": 3, "pair_potential": "1/r^2"}}).problem.terms[-1]
    gaps = Wave.places - np.roll(Wave.places, 1, axis=0)
    np.testing.assert_allclose(term(Wave).field, ((np.pi / 5 / np.sin(np.pi * gaps / 5)) ** 2).sum(axis=0), rtol=1e-5)


def test_the_grid_solves_the_mean_field_of_the_same_config(tmp_path):
    given = TRAPPED | {"particles": 4, "pair_potential": "exp(-r^2)"}
    plain = {key: value for key, value in given.items() if key != "particles"}
    expected = dgpe.refine({"problem": plain | {"beta": 9, "pair_potential": "3*exp(-r^2)"}})
    with pytest.warns(UserWarning, match="mean field of 4 particles"):
        assert dgpe.refine({"problem": given}, tmp_path).energy.value == pytest.approx(expected.energy.value, rel=1e-9)
        assert dgpe.modes(tmp_path, overrides={"modes.count": 1}).modes[0].frequency.value == pytest.approx(1, abs=1e-5)
        motion = dgpe.evolve({"problem": given, "evolution": {"duration": 0.1, "frames": 1}})
    assert motion.energy.value == pytest.approx(expected.energy.value, rel=1e-6)


def test_in_laboratory_units_the_contact_is_that_of_the_tight_axes():
    """g = 2ħω⊥a."""
    problem = Request.read({"problem": RUBIDIUM}).problem
    assert problem.bosons.contact == pytest.approx(2 * 100 * 100 * 5.29177e-11 / problem.laboratory.length, rel=1e-5)
    assert problem.dimension == 6 and "true g by about 2%" in problem.warnings[0]


@pytest.mark.parametrize(("tilt", "status"), [(0, "max_steps"), (0.1, "converged")])
def test_bosons_on_one_side_of_a_symmetric_trap_have_not_converged(tilt, status):
    problem = Request.read({"problem": TRAPPED | {"potential": f"(x^2 - 4)^2 + {tilt}*x"}}).problem
    diagnostics = {"center": [-2.0], "wall_share": 0.0}
    report = Report({"energy": Estimate(1, 0)}, [Estimate(0.3, 0.01)], diagnostics)
    result = Result("converged", "", 1, 0.0)
    conclude(result, report, problem, 1.0)
    assert result.status == status and bool(result.warnings) == (not tilt)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_run_takes_over_a_like_state_with_its_own_cusp_and_no_unlike_one(tmp_path):
    def first_arrays(beta, **run):
        request = Request.read({"problem": TRAPPED | {"beta": beta}, "run": run})
        return NetworkAdapter().start_afresh(request, request.config, make_mesh, Listener(), True).arrays

    source = tmp_path / "source"
    assert run_here({"problem": TRAPPED}, source, Listener(lambda event: "Compiling" in str(event))).steps == 0
    stored = dgpe.load(source)._state
    with pytest.warns(UserWarning, match="roughly normalised"):
        like, unlike = (first_arrays(beta, start_from=str(source), seed=1) for beta in (4, -12))
    np.testing.assert_array_equal(like["current-parameters"], stored.snapshot.parameters)
    assert like["frame-nodes-pair-cusp"] / like["frame-nodes-pair-length"] == pytest.approx(2)
    np.testing.assert_array_equal(unlike["current-parameters"], first_arrays(-12, seed=1)["current-parameters"])


@pytest.mark.slow
def test_two_atoms_have_the_exact_state_and_it_is_stored_shown_and_exported(tmp_path):
    energy, line, psi = two_atoms(3)
    spacing = line[1] - line[0]
    dgpe.solve({"problem": TRAPPED, "observables": {"apart": "(x1 - x2)^2"}}, tmp_path / "run")
    solution = dgpe.load(tmp_path / "run")
    assert solution.status == "converged" and not solution.warnings
    assert_within_bars(solution.energy, energy, 3e-5)
    assert_within_bars(solution.condensate_fraction, np.linalg.svd(psi * spacing)[1][0] ** 2, 5e-3)
    assert_within_bars(solution.interaction, 3 * np.trace(psi**2) * spacing, 1e-2)
    assert_within_bars(solution.rms_size[0], (line**2 @ (psi**2).sum(axis=1) * spacing**2) ** 0.5, 1e-2)
    assert_within_bars(
        solution.observables["apart"], (np.subtract.outer(line, line) ** 2 * psi**2).sum() * spacing**2, 3e-2
    )
    plain = {key: value for key, value in TRAPPED.items() if key != "particles"}
    assert solution.mean_field_energy.value == pytest.approx(2 * dgpe.refine({"problem": plain}).energy.value, rel=1e-6)
    assert solution.psi([[line[280], line[340]], [line[340], line[280]]]) == pytest.approx(psi[280, 340], rel=5e-3)

    dataset = solution.to_xarray()
    density = np.interp(dataset.x, line, (psi**2).sum(axis=1) * spacing)
    assert (abs(dataset.density - density) < 4 * dataset.density_error).all() and dataset.density_error.max() < 1e-2
    of_distance = [2 * np.trace(psi**2, offset) * spacing for offset in range(len(line))]
    assert abs(dataset.pair_distribution - np.interp(dataset.distance, line + 6, of_distance)).max() < 2e-2
    with h5py.File(solution.export(tmp_path / "state.h5", points=8)) as file:
        np.testing.assert_array_equal(file["atom_density"], dataset.density)
        assert tuple(file.attrs["condensate_fraction"]) == solution.condensate_fraction
    assert {"Density of one atom", "Pair distribution"} < {axes.get_title() for axes in solution.plot().axes}


@pytest.mark.slow
def test_a_ring_has_the_energy_of_the_bethe_ansatz_and_its_samples_keep_apart():
    solution = dgpe.solve({"problem": RING, "run": {"accuracy": 1e-4}})
    assert solution.status == "converged"
    assert_within_bars(solution.energy, lieb_liniger(5, 10, 5), 1e-3)
    slope = (lieb_liniger(5, 10.01, 5) - lieb_liniger(5, 9.99, 5)) / 0.02
    assert_within_bars(solution.interaction, 10 * slope, 0.1)  # by Hellmann and Feynman
    uniform = np.random.default_rng(0).uniform(0, 5, (2**17, 5))
    weights = 5**5 * solution.density(uniform)
    assert weights.mean() == pytest.approx(1, rel=0.03)

    def closeness(points):
        return np.cos(2 * np.pi * (points[:, :, None] - points[:, None]) / 5).mean(axis=(1, 2))

    assert closeness(solution.sample(4000)).mean() == pytest.approx(
        np.average(closeness(uniform), 0, weights), abs=4e-3
    )


@pytest.mark.slow
def test_two_ranks_give_what_two_devices_give_after_a_pause(tmp_path):
    settings = BRIEF | {"problem": TRAPPED | {"particles": 3}}
    config = write_config(tmp_path / "config.toml", settings)
    done = shell("mpirun", "-n", "2", "dgpe", "run", config, "--out", tmp_path / "ranks")
    assert done.returncode == 0, done.stderr
    pause = Listener(lambda event: isinstance(event, dict) and event["step"] == 4)
    assert run_here(settings, tmp_path / "paused", pause, devices=2).status == "interrupted"
    run_here(settings, tmp_path / "paused", devices=2)
    (found, history), (expected, own_history) = outcome(tmp_path / "ranks"), outcome(tmp_path / "paused")
    assert found["processes"] == 2 and history["energy"] == pytest.approx(own_history["energy"], rel=1e-6)
    for name in ("energy", "condensate_fraction"):
        assert found[name]["value"] == pytest.approx(expected[name]["value"], rel=1e-5)
