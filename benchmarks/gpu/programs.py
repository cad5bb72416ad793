"""The programs that a run would compile, with its options, for A100s that are not there.

It needs JAX's CUDA plugin and `ptxas`, which `make test-cuda` installs, and JAX_PLATFORMS=cpu.
"""

import warnings
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from unittest.mock import patch

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import NamedSharding

import dgpe
from dgpe.grid import context
from dgpe.grid.discretisation.kernels import GridSpectrum
from dgpe.grid.discretisation.placement import UNLIMITED, Placement
from dgpe.grid.discretisation.sharded import FIELD, TRANSPOSED, ShardedSpace
from dgpe.grid.discretisation.space import Space
from dgpe.grid.ensemble import batches
from dgpe.grid.equation import Equation
from dgpe.grid.ground_state.engine import GridEngine
from dgpe.grid.settings import GridSettings
from dgpe.network.evaluation.evaluator import Evaluator
from dgpe.network.initialisation.pursuit import learned
from dgpe.network.initialisation.pursuit.batch import Frame
from dgpe.network.initialisation.pursuit.sharded import ShardedPoints
from dgpe.network.levels.start import first_block
from dgpe.network.levels.trainer import BlockTrainer
from dgpe.network.levels.wells import Cloud
from dgpe.network.records import from_arrays
from dgpe.network.settings import Settings
from dgpe.network.stored import Network
from dgpe.network.training.memory import estimate_bytes
from dgpe.network.training.state import to_devices
from dgpe.network.training.trainer import Trainer
from dgpe.parallel.devices import compiling, programs
from dgpe.parallel.devices.hardware import Hardware
from dgpe.parallel.devices.mesh import REPLICATED, SHARDED, make_mesh, numerics, sharded_shape
from dgpe.parallel.process import memory
from dgpe.progress import Progress
from dgpe.runs.adapters.network import NetworkAdapter
from dgpe.runs.identity.request import Request

_CARD_BYTES = 85_100_068_864
USABLE_BYTES = 0.75 * _CARD_BYTES  # the share that JAX takes
_A100 = f"""
platform_name: "CUDA"  device_description_str: "NVIDIA A100-SXM4-80GB"  runtime_version {{ major: 13 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 8 }}  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912  shared_memory_per_core: 167936
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 2039040000000  l2_cache_size: 41943040  device_memory_size: {_CARD_BYTES}
  driver_version: "13.0.0"  runtime_version: "13.0.0"  compile_time_toolkit_version: "13.0.0"
}}"""


class Program(NamedTuple):
    """What the compiler says of one program, on each device."""

    hlo: str  # after its optimisation
    thunks: str  # the launches, loops and CUDA graphs that carry it out
    peak_bytes: int


def a100s(count):
    """Return a mesh of GPUs that can be compiled for."""
    topology = topologies.get_topology_desc(platform="cuda", target_config=_A100, topology=f"1x1x{count}")
    return make_mesh(topology.devices)


def _shape_on(array, mesh, spec=REPLICATED):
    return jax.ShapeDtypeStruct(np.shape(array), np.asarray(array).dtype, sharding=NamedSharding(mesh, spec))


class _Compiler:
    """Stands in for dgpe's pool of threads, and compiles only when a program is asked for."""

    def submit(self, function, *arguments):
        future = Future()
        future.set_result(
            arguments[:2] if function is compiling._compile_and_store else (function.__self__, *arguments)
        )
        return future


def compiled(future):
    """Compile what `compile_later` has been given, with the options that it has chosen."""
    lowered, options = future.result()
    with TemporaryDirectory() as folder, programs.outside_jax_cache():
        executable = lowered.compile(options | {"xla_dump_to": folder})
        (thunks,) = Path(folder).glob("*thunk_sequence_after_thunk_passes.txt")
        sizes = executable.memory_analysis()
        peak = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
        return Program(executable.as_text(), thunks.read_text(), peak - sizes.alias_size_in_bytes)


@contextmanager
def without_devices():
    """In the block, shapes take the place of arrays on devices, which have the memory of an A100."""
    with ExitStack() as stack:
        stack.enter_context(numerics())
        stack.enter_context(patch.object(memory, "_agreed_device_memory", [USABLE_BYTES]))
        stack.enter_context(patch.object(compiling, "_pool", _Compiler))
        stack.enter_context(patch.object(compiling, "_recent", {}))
        stack.enter_context(patch.object(programs, "load", return_value=None))
        stack.enter_context(patch("dgpe.parallel.devices.mesh.place", _shape_on))
        for module in (
            "training.state",
            "training.trainer",
            *(f"evaluation.{name}" for name in ("diffusion", "one_atom")),
            "sampling.walks",
            "initialisation.pursuit.sharded",
        ):
            stack.enter_context(patch(f"dgpe.network.{module}.place", _shape_on))
        yield


class NetworkPrograms(NamedTuple):
    """A run of the network, up to where it would wait for its programs."""

    settings: Settings
    trainer: Trainer
    evaluator: Evaluator
    futures: dict  # for `compiled`, by name
    estimated_bytes: int


def pursuit_programs(dimension, devices):
    """Return the programs of projection pursuit on so many GPUs, for `compiled`."""
    ones = np.ones(dimension)
    with without_devices():
        return ShardedPoints(a100s(devices), Frame(np.diag(ones), np.diag(ones), -ones, ones, np.ones(()))).programs


def _untrained_block(problem, settings, guide, state):
    """The block of a level, on a guide whose first walkers stand for its density."""
    walkers = state.current.chains.walkers[: 2**13].astype(float)
    network = Network.of(settings, problem.domain, guide, state, problem.constraints)
    block = first_block(problem, network, Cloud(walkers.T, np.full(len(walkers), 1 / len(walkers))))
    return block.wavefunction, block.state(state, settings)


def network_programs(config, devices):
    """Set up a run of a config on so many GPUs."""
    mesh = a100s(devices)
    pursuit_here = patch.object(learned, "mesh_of_ids", lambda _: make_mesh())
    with numerics(), patch.object(memory, "_agreed_device_memory", [USABLE_BYTES]), pursuit_here:
        request = Request.read(config)
        request, config, arrays = NetworkAdapter().start_afresh(request, request.config, lambda: mesh, Progress(), True)
    problem = request.problem
    settings = Settings.of(config)
    with numerics():
        wavefunction, host = from_arrays(arrays, settings, problem.domain, problem.projection)
        if problem.level is not None:
            wavefunction, host = _untrained_block(problem, settings, wavefunction, host)
    with without_devices(), patch.object(Network, "program"):
        if problem.level is None:
            trainer = Trainer(problem, settings, wavefunction, mesh)
        else:
            trainer = BlockTrainer(problem, settings, wavefunction, mesh, atoms=1.0)
        state = to_devices(host, mesh, trainer.steps.layout)
        trainer.compile(state)
        if problem.level is None:
            arguments = (state, *trainer.sample_shapes(state), trainer.hamiltonian)
            mean_scores, metric = trainer.jitted("learn", state).eval_shape(*arguments)[2:]
            metric = jax.tree.map(lambda shape: shape.update(sharding=NamedSharding(mesh, SHARDED)), metric)
            mean_scores = mean_scores.update(sharding=NamedSharding(mesh, REPLICATED))
            trainer.compile_preconditioner(state, (mean_scores, metric, _shape_on(0.0, mesh)))

        network = Network.of(settings, problem.domain, wavefunction, host, problem.constraints)
        evaluator = Evaluator(problem, network, settings.evaluation.samples, mesh, True, problem.bosons is not None)
        futures = trainer.futures | {
            "draw": evaluator.points.program,
            "potential and slope": evaluator._potential,
            "sums": evaluator._sums,
        }
        if wavefunction.structure.graph:
            futures["diffusion"] = evaluator.diffusion(network).program
        if problem.bosons:
            futures["orbitals"] = evaluator.orbitals(network).program
        estimate = sum(estimate_bytes(settings, wavefunction, Hardware.of(mesh)).values())
    return NetworkPrograms(settings, trainer, evaluator, futures, estimate)


class Call(NamedTuple):
    """A program that a solve on the host has run."""

    equation: Equation
    program: object
    arguments: tuple

    @property
    def name(self):
        """That of the program, and of its objective if it has one."""
        objectives = [type(one).__name__ for one in self.arguments if hasattr(one, "has_local_terms")]
        return " ".join([self.program.__name__.strip("_"), *objectives])


class HostSolve(NamedTuple):
    """A finished solve on the grid. A device would run the same programs."""

    engine: GridEngine
    calls: dict  # the last one of each program, by name
    waits: int  # of the host for a program


def solve_on_host(config, make_engine=GridEngine, **settings):
    """Solve on the grid, with these `GridSettings`."""
    calls = {}
    launch = Equation.launch
    waits = []

    def recording(equation, program, *arguments):
        call = Call(equation, program, arguments)
        calls[call.name] = call
        return launch(equation, program, *arguments)

    def counting(_, output):
        waits.append(None)
        return output

    problem = Request.read(config).problem
    limits = {"max_points": 2**24, "max_steps": 10**7, "placement": Placement(UNLIMITED)}
    with (
        patch.object(Equation, "launch", recording),
        patch.object(Space, "awaited", counting),
        patch.object(context, "_HOST_WORK", context._GPU_WORK),
    ):
        engine = make_engine(problem, GridSettings(**limits | settings), mesh=None, progress=Progress())
        engine.prepare(None)
        while not engine.ending():
            engine.advance(10**4)
        engine.measure(None, {})
    return HostSolve(engine, calls, len(waits))


def ensemble_programs(config, devices, trajectories):
    """Run a small ensemble here, and set up its programs for so many trajectories on GPUs, for `compiled`."""
    calls = {}
    run = batches.Batches._run

    def recording(self, name, program, *arguments):
        calls[name if isinstance(name, str) else "measure"] = (self, program, arguments)
        return run(self, name, program, *arguments)

    with patch.object(batches.Batches, "_run", recording), warnings.catch_warnings(action="ignore"):
        dgpe.evolve(config, progress=False)
    mesh = a100s(devices)
    futures = {}
    with without_devices():
        for name, (owner, program, (*shared, states, numbers)) in calls.items():
            basis = owner._structure.space.basis
            count = devices * batches.batch_size(basis, states.shape[1] // 2, Hardware.of(mesh), trajectories)
            own = [sharded_shape(mesh, SHARDED, one.dtype, count, *one.shape[1:]) for one in (states, numbers)]
            shapes = jax.tree.map(lambda array: _shape_on(array, mesh), shared)
            futures[name] = program.compile(mesh, (*shapes, *own))
    return futures


def grid_program(call, devices, basis=None):
    """Set up the program of a call on so many GPUs, for `compiled`. If it takes only fields, on any grid."""
    old = call.equation.space.basis
    space = ShardedSpace(basis or old, a100s(devices))
    new = space.basis

    def abstract(array):
        if np.shape(array)[1:] != old.shape:
            return array
        shape = (len(array), devices * space.share(new.shape[0]), *new.shape[1:])
        return jax.ShapeDtypeStruct(shape, array.dtype, sharding=NamedSharding(space.mesh, FIELD))

    def kernel():
        first, second, *others = (k.size for k in GridSpectrum(new).wavenumbers)
        shape = (1, first, devices * space.share(second), *others)
        return jax.ShapeDtypeStruct(shape, float, sharding=NamedSharding(space.mesh, TRANSPOSED))

    with without_devices():
        numbers, arguments = jax.tree.map(abstract, (call.equation.numbers, call.arguments))
        numbers = numbers._replace(kernels={name: kernel() for name in numbers.kernels})
        equation = Equation(call.equation.problem, space, call.equation.floor, numbers, call.equation.family)
        return space.compile(equation.as_pure(call.program), (numbers, *arguments))
