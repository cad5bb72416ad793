"""The grid's programs, compiled for A100s. They are those that a solve on the host has run."""

import re
from functools import cache, partial
from unittest.mock import Mock, patch

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding

from benchmarks.common import case_file, mode_case
from benchmarks.gpu.counts import Thunk
from benchmarks.gpu.programs import (
    Call,
    a100s,
    compiled,
    ensemble_programs,
    grid_program,
    solve_on_host,
    without_devices,
)
from dgpe.grid.context import GridContext
from dgpe.grid.core.propagate import stages_between
from dgpe.grid.core.stationary import stationary
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.placement import Placement
from dgpe.grid.discretisation.sharded import FIELD, ShardedSpace
from dgpe.grid.discretisation.space import Space
from dgpe.grid.equation import Equation
from dgpe.grid.evolution.engine import EvolutionEngine
from dgpe.grid.evolution.grids import Grids
from dgpe.grid.levels.engine import LevelEngine
from dgpe.grid.measuring import observer
from dgpe.grid.measuring.observer import FieldOnGrid
from dgpe.grid.modes.engine import ModesEngine
from dgpe.grid.modes.progress import ModeSettings
from dgpe.runs.adapters.evolution import EvolutionAdapter
from dgpe.runs.identity.request import Request
from tests.runs.test_motion_runs import RELEASED

pytestmark = pytest.mark.cuda
PROBLEMS = {
    "rotation": {"dimension": 2, "beta": 200, "potential": "r^2/2", "domain": [-12, 12], "rotation": 0.9},
    "dipoles": {"dimension": 3, "beta": 100, "potential": "r^2/2", "domain": [-6, 6], "dipolar": {"strength": 30}},
    "general": {
        **{"dimension": 2, "beta": [[20, 16], [16, 20]], "potential": "r^2/2", "domain": [-7, 7]},
        **{"pair_potential": "exp(-r)/r", "vector_potential": ["0.1*x*y", "0"], "local_energy": "tanh(x)*rho1^2"},
        "coupling": [{"matrix": "sigma_x", "strength": 1, "momentum": "x"}],
    },
}
LARGE = {"rotation": (2047, 2047), "dipoles": (255, 255, 255), "general": (2047, 2047)}


@cache
def solved(name):
    return solve_on_host({"problem": PROBLEMS[name]}, tolerance=1e-6, starts=1)


@pytest.mark.parametrize(("name", "devices"), [("rotation", 8), ("dipoles", 1), ("dipoles", 8)])
def test_every_program_compiles_and_gathers_nothing(name, devices):
    calls = solved(name).calls
    assert {"take_single_steps RayleighQuotient", "take_steps Energy", "sum_marginals"} < set(calls)
    assert ("take_single_steps TurningEnergy" in calls) == (name == "rotation")
    for call in calls.values():
        program = compiled(grid_program(call, devices))
        assert not re.search("all-gather|collective-permute|callback|infeed|outfeed", program.hlo), call.name
        if call.name.startswith("take"):
            assert ("all-to-all" in program.hlo) == (devices > 1)


@pytest.mark.parametrize("devices", [1, 8])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_estimate_of_memory_covers_the_steps_on_a_large_grid(name, devices):
    engine, calls, _ = solved(name)
    basis = Basis(engine.problem.domain, LARGE[name])
    on_gpus = engine.settings._replace(placement=Placement.on(True, devices > 1, is_convex=False))
    estimate = GridContext(engine.problem, on_gpus, None).bytes_needed(basis) / devices
    for program in ("take_steps Energy", "take_single_steps RayleighQuotient"):
        on_gpu = compiled(grid_program(calls[program], devices, basis))
        assert estimate / 5 < on_gpu.peak_bytes < estimate and "all-gather" not in on_gpu.hlo, program


def test_one_gpu_takes_its_steps_without_the_host():
    plan = Thunk.parse(compiled(grid_program(solved("rotation").calls["take_steps Energy"], 1)).thunks)
    assert len(plan.loops()) == 2 and all(in_graph for _, in_graph in plan.loops())


def test_a_search_waits_for_the_host_at_most_once_in_ten_steps():
    engine, _, waits = solve_on_host(case_file("vortices19"), tolerance=1e-8)
    assert 0 < 10 * waits <= engine.step


def test_the_programs_of_the_modes_compile_and_gather_nothing():
    """A double vortex, whose instability calls for all of them."""
    engine = partial(ModesEngine, asked=ModeSettings(count=4, tolerance=1e-4))
    calls = solve_on_host(mode_case("double-vortex2d"), engine, tolerance=1e-6).calls
    own = [call for call in calls.values() if ".modes." in call.program.__module__]
    assert {"corrections", "project", "project_on_mirrors", "recombine"} < {call.name for call in own}
    for call in own:
        assert "all-gather" not in compiled(grid_program(call, 8)).hlo, call.name


@pytest.mark.parametrize("devices", [1, 8])
def test_the_programs_of_a_level_compile_and_gather_nothing(devices):
    problem = PROBLEMS["rotation"] | {"beta": 2, "rotation": 0.3, "domain": [-6, 6], "level": 1}
    calls = solve_on_host({"problem": problem}, LevelEngine, tolerance=1e-6, starts=1).calls
    for name in ("improve_levels", "improve_curvatures", "along_tangent", "step"):
        assert not re.search("all-gather|callback", compiled(grid_program(calls[name], devices)).hlo), name


MOTIONS = {
    "stirrer": {
        "problem": {"dimension": 2, "beta": [[20, 16], [16, 20]], "potential": "r^2/2", "domain": [-7, 7]},
        "changes": {"potential": "r^2/2 + exp(-(x - t)^2 - y^2)", "rotation": "t", "mixture": {"rabi": 1}},
    },
    "dipoles": {"problem": PROBLEMS["dipoles"], "changes": {"beta": "100 + t"}},
    "open": {
        "problem": {"dimension": 2, "beta": 20, "potential": "r^2/2", "domain": [-7, 7]},
        "evolution": {"damping": "0.1 + t", "loss": "rho*exp(-x^2)", "pump": "exp(i*t - r^2)", "absorb": True},
        "changes": {},
    },
}


@cache
def moved(name):
    """The calls of the motion's own programs, and its grids."""
    evolution = {"duration": 0.02, "frames": 1, "tolerance": 1e-2, "initial": "exp(-r^2/3)"}
    evolution |= MOTIONS[name].get("evolution", {}) | {"changes": MOTIONS[name]["changes"]}
    request = Request.read({"problem": MOTIONS[name]["problem"], "evolution": evolution})
    adapter = EvolutionAdapter()
    adapter.check(request, None)
    engine, calls, _ = solve_on_host(
        request.config, partial(EvolutionEngine, asked=adapter._asked, recorder=Mock()), tolerance=1e-6
    )
    own = {name: call for name, call in calls.items() if re.search("evolution|propagate", call.program.__module__)}
    return own, engine.grids


@pytest.mark.parametrize("devices", [1, 8])
@pytest.mark.parametrize("name", MOTIONS)
def test_the_programs_of_a_motion_gather_nothing_and_fit_the_estimate(name, devices):
    calls, grids = moved(name)
    assert {"take_steps", "diagnostic_sums", "fastest_rates"} < set(calls)
    for call in calls.values() if devices > 1 else ():
        assert not re.search("all-gather|callback|infeed|outfeed", compiled(grid_program(call, devices)).hlo), call.name
    basis = Basis(grids.context.problem.domain, (255,) * 3 if name == "dipoles" else (319, 319))
    stages = stages_between(grids.schedule.family, basis, grids.schedule.parameters, (0, 0.02), 2, room=24)
    steps = calls["take_steps"]._replace(arguments=(calls["take_steps"].arguments[0], stages))
    program = compiled(grid_program(steps, devices, basis))
    assert program.peak_bytes < (grids.context.bytes_needed(basis) + grids.further_bytes(basis)) / devices
    assert ("all-to-all" in program.hlo) == (devices > 1) and Thunk.parse(program.thunks).loops()


@pytest.mark.parametrize("devices", [1, 8])
def test_the_programs_of_an_ensemble_compile_and_have_no_collective(devices):
    noise = {"quantum": True, "temperature": 5, "cutoff": 8, "atoms": 1e4, "trajectories": 2}
    evolution = {"duration": 0.02, "frames": 1, "initial": "exp(-r^2/3)", "loss": "rho", "noise": noise}
    evolution |= {"damping": 0.1, "chemical_potential": "3 + t", "changes": {"rotation": 0.3}}
    config = {"problem": MOTIONS["open"]["problem"], "evolution": evolution, "observables": {"fast": "k^2"}}
    for name, future in ensemble_programs(config, devices, trajectories=4096).items():
        program = compiled(future)
        assert not re.search("all-gather|all-reduce|all-to-all|callback", program.hlo), name
        assert program.peak_bytes < 4e9, name


@pytest.mark.parametrize(("devices", "dipoles"), [(1, {"dipolar": {"length": "60 a0"}}), (8, {})])
def test_the_programs_of_a_comoving_grid_compile_and_gather_nothing(devices, dipoles):
    problem = {key: value for key, value in RELEASED["problem"].items() if key != "dipolar"} | dipoles
    request = Request.read(RELEASED | {"problem": problem})
    adapter = EvolutionAdapter()
    adapter.check(request, None)
    engine = partial(EvolutionEngine, asked=adapter._asked, recorder=Mock())
    with patch.object(Grids, "repays_compiling", return_value=False), patch.object(EvolutionEngine, "show"):
        calls = solve_on_host(request.config, engine, tolerance=1e-4).calls
    assert calls["take_steps"].arguments[1].comoving is not None
    for name in ("take_steps", "flow_sums", "boosted", "gathered", "of_frame"):
        assert not re.search("all-gather|callback", compiled(grid_program(calls[name], devices)).hlo), name


@pytest.mark.parametrize("devices", [1, 8])
def test_the_sums_of_the_users_observables_compile_and_gather_nothing(devices):
    asked = {"a": "(x > 1)*rho", "b": "kx*ky", "c": {"overlap": "exp(-r^2)"}}
    problem = Request.read({"problem": PROBLEMS["rotation"], "observables": asked}).problem
    space = ShardedSpace(Basis(problem.domain, (63, 63)), a100s(devices))
    programs = []

    def shape_of(own, rows):
        first = rows(slice(0, 1))
        shape = (len(first), devices * own.share(own.basis.shape[0]), *first.shape[2:])
        return jax.ShapeDtypeStruct(shape, first.dtype, sharding=NamedSharding(own.mesh, FIELD))

    def compile_only(equation, program, *arguments):
        with without_devices():
            programs.append(space.compile(equation.as_pure(program), (equation.numbers, *arguments)))
        return None, [np.ones(2)] * len(program.means)

    state = FieldOnGrid(space, shape_of(space, lambda _: np.ones((1, 1, 63), complex)))
    with (
        patch.object(observer, "HOST_LIMIT", 0),
        patch.object(ShardedSpace, "build", shape_of),
        patch.object(Equation, "run", compile_only),
        patch.object(FieldOnGrid, "moved_to", lambda own, _: own.field),
    ):
        observer.Observer(problem).read(problem.observables, state, observer.Aim(1.0, meshes=2))
    assert len(programs) == 6
    assert not any(re.search("all-gather|callback", compiled(program).hlo) for program in programs)


def test_newtons_method_compiles_and_gathers_nothing():
    def newton(equation, guess):
        return stationary(equation, guess), None

    problem = Request.read({"problem": PROBLEMS["rotation"]}).problem
    equation = Equation.tabulate(problem, Space(Basis(problem.domain, (63, 63))))
    program = compiled(grid_program(Call(equation, newton, (np.ones((1, 63, 63), complex),)), 8))
    assert "all-to-all" in program.hlo and not re.search("all-gather|callback", program.hlo)
