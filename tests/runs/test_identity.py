"""A run does what it was asked: it knows what it started from, acts on each key or warns, and says what it found."""

import shutil
import warnings

import numpy as np
import pytest

import dgpe
from dgpe.config.files import with_value
from dgpe.errors import InputError
from dgpe.store.directory import stored_steps
from tests.runs.test_grid_runs import stopping_at
from tests.runs.test_motion_runs import LINE, SHAKEN, evolve_here
from tests.support import contents, run_here, tiny

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WELLS = {"dimension": 1, "beta": -2, "potential": "x^2/2 + 3*exp(-x^2)", "domain": [-7, 7]}
RING = {"dimension": 1, "beta": 2, "potential": "0.1*cos(x)", "domain": [0, "2*pi"], "boundary": "periodic"}
BRIEF = {"problem": LINE, "evolution": {"duration": 0.1, "frames": 1}}


def in_well(side, out=None):
    return dgpe.refine({"problem": WELLS, "run": {"guess": f"exp(-(x - {side})^2)"}}, out)


def from_run(source, out, settings=BRIEF):
    return dgpe.evolve(settings, out, overrides={"run.start_from": source})


def test_a_motion_belongs_to_the_state_that_it_started_from(tmp_path):
    for name, beta in (("A", 10), ("B", 10.01)):
        dgpe.refine({"problem": LINE | {"beta": beta}}, tmp_path / name)
    first = from_run(tmp_path / "A", tmp_path / "out")
    before = contents(tmp_path / "out")
    for source, cause in (("B", "started from another state"), ("nowhere", "not a run directory")):
        with pytest.raises(InputError, match=cause):
            from_run(tmp_path / source, tmp_path / "out")
    for same in (tmp_path / "A", tmp_path / "out", dgpe.refine({"problem": LINE})):
        assert from_run(same, tmp_path / "out").energy == first.energy
    with pytest.warns(UserWarning, match="began from the state of another run"):
        assert dgpe.evolve(BRIEF, tmp_path / "out").energy == first.energy
    shutil.rmtree(tmp_path / "A")
    with pytest.warns(UserWarning, match="keeps to its copy"):
        assert from_run(tmp_path / "A", tmp_path / "out").energy == first.energy
    assert contents(tmp_path / "out") == before


def test_a_run_that_began_by_itself_is_not_given_a_start_later(tmp_path):
    dgpe.evolve(BRIEF, tmp_path / "out")
    with pytest.raises(InputError, match="did not start from the state of another run"):
        from_run(dgpe.refine({"problem": LINE | {"beta": 3}}), tmp_path / "out")


@pytest.mark.parametrize("command", [dgpe.modes, dgpe.refine])
def test_a_run_of_another_run_notices_that_this_was_solved_again(tmp_path, command):
    in_well(1, tmp_path / "W")
    first = command(tmp_path / "W", tmp_path / "out")
    dgpe.refine(tmp_path / "W" / "config.toml", tmp_path / "W", overrides={"refine.tolerance": 1e-12})
    assert command(tmp_path / "W", tmp_path / "out").steps == first.steps
    shutil.rmtree(tmp_path / "W")
    in_well(-1, tmp_path / "W")
    with pytest.raises(InputError, match="started from another state"):
        command(tmp_path / "W", tmp_path / "out")


def test_a_sweep_goes_on_although_its_neighbours_change(tmp_path):
    config = {"problem": LINE, "run": {"engine": "grid", "max_steps": 1}}
    with pytest.warns(UserWarning, match="steps ran out"):
        dgpe.sweep(config, "problem.beta", [10, 20], tmp_path)
    results = dgpe.sweep(config, "problem.beta", [10, 20], tmp_path, overrides={"run.max_steps": 999})
    assert results.energy.values[1] == pytest.approx(dgpe.refine({"problem": LINE | {"beta": 20}}).energy.value)


@pytest.mark.parametrize(
    ("key", "values", "exact"),
    [
        ("problem.constants.shift", [1, 2], [0.5 + 2**2, 0.5 + 4**2]),
        ("evolution.duration", ["pi/2", "pi"], [0.5 + 1, 0.5 + 2**2]),
    ],
)
def test_a_sweep_of_a_config_with_a_motion_sweeps_that(tmp_path, key, values, exact):
    """In a trap that is moved by a, the ground state's centre is at a(1 − cos t)."""
    problem = LINE | {"beta": 0, "domain": [-12, 12], "constants": {"shift": 1}}
    config = {
        "problem": problem,
        "evolution": {"duration": "pi", "frames": 2, "changes": {"potential": "(x-shift)^2/2"}},
    }
    for out in (None, tmp_path):
        results = dgpe.sweep(config, key, values, out)
        np.testing.assert_allclose(results.mean_square_radius, exact, rtol=1e-5)
    assert results.time.values[1] == pytest.approx(np.pi) and len(dgpe.load(tmp_path / "001").frames) == 3
    with pytest.raises(InputError, match="must be positive"):
        dgpe.sweep(config, "evolution.duration", [1, -1], tmp_path / "bad")
    assert not (tmp_path / "bad").exists()


@pytest.mark.parametrize("command", [dgpe.refine, dgpe.modes, dgpe.evolve])
def test_the_grid_keeps_checkpoints_as_it_is_told_on_a_plain_trap(tmp_path, command):
    def die(row):
        if row["step"] > 13:
            raise KeyboardInterrupt

    config = (SHAKEN if command is dgpe.evolve else {"problem": LINE}) | {
        "run": {"checkpoint_every": 2, "keep_checkpoints": 4}
    }
    with pytest.raises(KeyboardInterrupt):
        command(config, tmp_path, callback=die)
    assert stored_steps(tmp_path / "checkpoints") == [12, 10, 8, 6]


@pytest.mark.parametrize(
    ("command", "settings", "key", "value"),
    [
        (dgpe.evolve, BRIEF, "optimizer.damping", 0.3),
        (dgpe.evolve, BRIEF, "modes.count", 3),
        (dgpe.evolve, BRIEF, "run.accuracy", 1e-6),
        (dgpe.evolve, with_value(BRIEF, "evolution.initial", "exp(-x^2/4)"), "run.guess", "exp(-x^2)"),
        (dgpe.refine, {"problem": LINE}, "run.max_steps", 2),
        (dgpe.refine, {"problem": LINE}, "run.engine", "network"),
        (dgpe.refine, {"problem": LINE}, "evolution.duration", 2),
        (dgpe.refine, {"problem": LINE, "run": {"guess": "exp(-x^2)"}}, "run.start_from", "elsewhere"),
        (dgpe.modes, {"problem": LINE}, "run.precision", "float64"),
        (dgpe.solve, {"problem": LINE, "run": {"engine": "grid"}}, "ansatz.width", 8),
    ],
)
def test_a_key_without_an_effect_gets_a_warning_and_a_runs_own_config_none(tmp_path, command, settings, key, value):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*reaches a wall")
        plain = command(settings, tmp_path)
        assert command(tmp_path / "config.toml").energy == plain.energy
    with pytest.warns(UserWarning, match=f"^{key} has no effect here, since"):
        assert command(settings, overrides={key: value}).energy.value == pytest.approx(plain.energy.value, rel=1e-6)


def test_the_network_warns_of_the_grids_keys_but_not_of_its_own_config(tmp_path):
    result = run_here(tiny(refine={"tolerance": 1e-6}, run={"max_steps": 1}), tmp_path / "a")
    assert any(warning.startswith("refine.tolerance has no effect") for warning in result.warnings)
    run_here(tiny(run={"max_steps": 1}), tmp_path / "b")
    assert not any("no effect" in one for one in run_here(tmp_path / "b" / "config.toml", tmp_path / "b").warnings)


@pytest.mark.parametrize("command", [dgpe.refine, dgpe.modes])
@pytest.mark.parametrize(
    ("problem", "guess"),
    [
        (RING, "exp(3*i*x)"),
        (LINE | {"beta": 30}, "(2*x^2 - 1)*exp(-x^2/2)"),
        (WELLS, "exp(-x^2/4)"),
        (RING | {"beta": [[10, 20], [20, 10]], "potential": "0"}, "1"),
    ],
    ids=["current", "two nodes", "both wells", "immiscible"],
)
def test_a_state_that_slides_from_its_saddle_says_so(command, problem, guess):
    with pytest.warns(UserWarning, match="no longer the one that was given"):
        command({"problem": problem, "run": {"guess": guess}})


@pytest.mark.parametrize(
    ("problem", "guess"),
    [
        (LINE | {"beta": 100}, "exp(-3*(x - 1)^2)"),
        (RING | {"beta": 100}, "exp(i*x)"),
        (LINE | {"odd": ["x"]}, "x*exp(-x^2)"),
        ({"dimension": 2, "beta": 50, "potential": "r^2/2", "domain": [-7, 7], "rotation": 0.5}, "(x+i*y)*exp(-r^2)"),
    ],
    ids=["narrow", "persistent current", "odd", "vortex"],
)
def test_a_guess_that_only_changes_its_shape_gets_no_warning(problem, guess):
    assert not dgpe.refine({"problem": problem, "run": {"guess": guess}}).warnings


def test_a_search_from_a_run_says_that_it_has_found_a_lower_state():
    tilted = WELLS | {"potential": WELLS["potential"] + " + 0.02*x"}
    upper = dgpe.refine({"problem": tilted, "run": {"guess": "exp(-(x - 1)^2)"}})
    with pytest.warns(UserWarning, match=f"lower than that one, whose energy is {upper.energy.value:.7g}"):
        assert dgpe.refine(upper).energy.value < upper.energy.value - 0.01
    assert dgpe.modes(upper).energy.value == pytest.approx(upper.energy.value)


def test_a_motion_from_an_unconverged_run_says_so(tmp_path):
    run_here({"problem": LINE, "run": {"engine": "grid", "max_steps": 6}}, tmp_path / "rough")
    with pytest.warns(UserWarning, match="first state is that of a run which has ended as not converged"):
        from_run(tmp_path / "rough", None, with_value(BRIEF, "evolution.tolerance", 1e-2))
    evolve_here(SHAKEN, tmp_path / "paused", stopping_at(18))
    with pytest.warns(UserWarning, match="first state is that of a run which has ended as interrupted"):
        from_run(tmp_path / "paused", None)


@pytest.mark.parametrize(
    ("problem", "run"),
    [
        (WELLS, {}),
        (LINE | {"beta": [[20, 40], [40, 20]]}, {}),
        (RING | {"beta": -8, "potential": "0"}, {}),
    ],
    ids=["two wells", "two domains", "soliton on a ring"],
)
def test_a_motion_from_one_of_several_ground_states_says_so(problem, run):
    with pytest.warns(UserWarning, match="one of several with the same energy"):
        dgpe.evolve(BRIEF | {"problem": problem, "run": run})
    assert "Other states have the same energy" in str(dgpe.refine({"problem": problem, "run": run}))


def test_a_motion_from_a_single_or_a_chosen_state_does_not():
    assert not dgpe.evolve(BRIEF | {"problem": LINE | {"beta": -2}}).warnings
    assert not dgpe.evolve(BRIEF | {"problem": WELLS, "run": {"guess": "exp(-(x - 1)^2)"}}).warnings


def test_a_new_tolerance_for_the_first_state_of_a_finished_motion_leaves_no_lasting_warning(tmp_path):
    first = dgpe.evolve(BRIEF, tmp_path)
    with pytest.warns(UserWarning, match="has set out already"):
        again = dgpe.evolve(BRIEF, tmp_path, overrides={"refine.tolerance": 1e-12})
    assert again.energy == first.energy and again.status == "converged" and not dgpe.load(tmp_path).warnings
    assert not dgpe.evolve(BRIEF, tmp_path).warnings


def test_a_duration_that_no_computer_would_reach_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"would take 4e\+31 time steps"):
        dgpe.evolve(with_value(BRIEF, "evolution.duration", 1e30), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_run_goes_on_under_revised_physical_constants_but_not_with_another_scattering_length(tmp_path):
    """Each version of Pint has those of its day."""
    atoms = {"dimension": 1, "mass": "87 u", "atoms": 100, "scattering_length": "100 a0", "domain": ["-20 um", "20 um"]}
    atoms |= {"trap_frequencies": ["20 Hz", "1 kHz", "1 kHz"]}
    first = dgpe.refine({"problem": atoms}, tmp_path)
    revised = {"mass": "87.00000012 u", "scattering_length": "99.99999993 a0"}
    assert dgpe.refine({"problem": atoms | revised}, tmp_path).energy == first.energy
    with pytest.raises(InputError, match=r"problem\.beta"):
        dgpe.refine({"problem": atoms | {"scattering_length": "100.00001 a0"}}, tmp_path)
