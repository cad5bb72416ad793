"""The algorithm's programs on a mesh, and the order in which the host calls them."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jax.stages import Compiled, Wrapped

from dgpe.arrays import Array
from dgpe.model.problem import Problem
from dgpe.network import algorithm
from dgpe.network.ansatz.base import Ansatz
from dgpe.network.hamiltonian import Hamiltonian
from dgpe.network.potential import potential_program
from dgpe.network.sampling.chains import Acceptance
from dgpe.network.settings import Settings
from dgpe.network.training.metrics import Metric
from dgpe.network.training.natural_gradient import wants_preconditioner
from dgpe.network.training.state import State, state_specs
from dgpe.network.training.steps import Diagnostics, Sample, Steps
from dgpe.parallel.devices.compiling import compile_later
from dgpe.parallel.devices.hardware import Hardware
from dgpe.parallel.devices.mesh import COLUMNS, REPLICATED, SHARDED, Specs, over_devices, place, sharded_shape
from dgpe.parallel.ranks import gather_numbers

SAMPLE_SPECS = Sample(COLUMNS, SHARDED, SHARDED, REPLICATED)  # type: ignore[arg-type]

# The mean scores, the metric and the damping of an iteration.
SketchInputs = tuple[Array, Metric, Array]


class Trainer:
    """Compiles the algorithm's programs in the background, and runs iterations with them.

    `wait` gives the result of a compilation. No method changes a state, so one that is paused can be repeated.
    """

    def __init__(self, problem: Problem, settings: Settings, wavefunction: Ansatz, mesh: Mesh) -> None:
        self.steps = Steps(settings, wavefunction, Hardware.of(mesh))
        self.mesh = mesh
        self.hamiltonian = jax.tree.map(lambda array: place(array, mesh), Hamiltonian.of(problem, settings.scales))
        self.wait: Callable[[Future[Compiled]], Compiled] = Future.result
        self._potential = potential_program(problem, settings.scales, mesh)
        self.further_arguments: tuple[Array, ...] = ()  # of `learn`
        self.futures: dict[str, Future[Compiled]] = {}
        self.programs: dict[str, Compiled] = {}

    def sample_shapes(self, like: State) -> tuple[Sample, jax.ShapeDtypeStruct]:
        """Return the shapes of a sample, and of V there."""
        walkers = like.current.chains.walkers
        rule = self.steps.rule_layout
        count, d = walkers.shape
        shape = partial(sharded_shape, self.mesh)
        sample = Sample(
            shape(COLUMNS, walkers.dtype, d, count),
            shape(SHARDED, walkers.dtype, count),
            shape(SHARDED, np.float64, rule.devices * rule.per_device),
            Acceptance(*[shape(REPLICATED, walkers.dtype)] * 2),
        )
        return sample, shape(COLUMNS, np.float64, self.steps.structure.components, count)

    def compile(self, state: State) -> bool:
        """Begin to compile what every iteration needs. Returns whether all ranks had it already."""
        sample, potential = self.sample_shapes(state)
        self._begin("sample", state, state.key, state.current, state.constants, self.hamiltonian)
        self.futures["potential"] = compile_later(self._potential, sample.points)
        learn = self._begin("learn", state, state, sample, potential, self.hamiltonian, *self.further_arguments)
        return bool(gather_numbers(learn.done()).all())

    def compile_preconditioner(self, state: State, geometry: SketchInputs) -> "Future[Compiled]":
        """Begin to compile the sketch, given what `learn` has returned for it."""
        return self._begin("precondition", state, state, *geometry)

    def jitted(self, name: str, like: State) -> Wrapped:
        """Jit the function of this name in `algorithm`, over the mesh, for states like the given one."""
        state = state_specs(like)
        specs: dict[str, tuple[Specs, Specs]] = {
            "sample": ((REPLICATED, state.current, REPLICATED, REPLICATED), (REPLICATED, state.current, SAMPLE_SPECS)),
            "learn": ((state, SAMPLE_SPECS, COLUMNS, REPLICATED), (state, REPLICATED, REPLICATED, SHARDED)),
            "precondition": ((state, REPLICATED, SHARDED, REPLICATED), REPLICATED),
        }
        return jax.jit(over_devices(partial(getattr(algorithm, name), self.steps), self.mesh, *specs[name]))

    def _begin(self, name: str, like: State, *arguments: Any) -> "Future[Compiled]":
        if name not in self.futures:
            program = self.jitted(name, like)
            steps = self.steps
            self.futures[name] = compile_later(program, *arguments, heavy=steps.heavy, identity=steps.identity(name))
        return self.futures[name]

    def program(self, name: str) -> Compiled:
        """Wait for a program whose compilation has begun."""
        if name not in self.programs:
            self.programs[name] = self.wait(self.futures[name])
        return self.programs[name]

    def sample(self, state: State) -> tuple[State, Sample]:
        """Move the walkers and estimate Z, at fixed parameters."""
        key, snapshot, sample = self.program("sample")(state.key, state.current, state.constants, self.hamiltonian)
        return state._replace(key=key, current=snapshot), sample

    def learn(self, state: State) -> tuple[State, SketchInputs, Diagnostics, Acceptance]:
        """Take an iteration without renewing the preconditioner. The second result is what one would be made from."""
        state, sample = self.sample(state)
        potential = self.program("potential")(sample.points)
        arguments = (state, sample, potential, self.hamiltonian, *self.further_arguments)
        state, diagnostics, *geometry = self.program("learn")(*arguments)
        on_host, acceptance = jax.device_get((diagnostics, sample.acceptance))
        return state, (*geometry, diagnostics.update.damping), on_host, acceptance

    def step(self, state: State) -> tuple[State, Diagnostics, Acceptance]:
        """Take a whole iteration. The diagnostics and the acceptance are on the host."""
        state, geometry, diagnostics, acceptance = self.learn(state)
        is_iterative = self.steps.blocks.gram in ("implicit", "explicit")
        if (
            is_iterative
            and not diagnostics.update.undone
            and wants_preconditioner(self.steps.settings, state.optimizer)
        ):
            self.compile_preconditioner(state, geometry)
            preconditioner = self.program("precondition")(state, *geometry)
            state = state._replace(optimizer=state.optimizer._replace(preconditioner=preconditioner))
        return state, diagnostics, acceptance
