"""The step's programs on a mesh, and the order in which the host calls them."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

import jax
import numpy as np

from dgpe.model.problem import Problem
from dgpe.network.ansatz.wavefunction import Wavefunction
from dgpe.network.estimators.hamiltonian import Hamiltonian
from dgpe.network.estimators.potential import potential_program
from dgpe.network.optimize.natural_gradient import wants_preconditioner
from dgpe.network.sampling.chains import Acceptance
from dgpe.network.settings import Settings
from dgpe.network.state import State, place, state_specs
from dgpe.network.step import Diagnostics, Sample, Stepper
from dgpe.parallel.compiling import compile_later
from dgpe.parallel.mesh import COLUMNS, REPLICATED, SHARDED, Specs, over_devices, sharded_shape
from dgpe.parallel.ranks import gather_numbers

SAMPLE_SPECS = Sample(COLUMNS, SHARDED, SHARDED, REPLICATED)  # type: ignore[arg-type]


def jitted(stepper: Stepper, name: str, like: State, mesh: Any) -> Any:
    """The stepper's method of this name, over the mesh."""
    state = state_specs(like)
    specs: dict[str, tuple[Specs, Specs]] = {
        "sample": ((REPLICATED, state.current, REPLICATED, REPLICATED), (REPLICATED, state.current, SAMPLE_SPECS)),
        "learn": ((state, SAMPLE_SPECS, COLUMNS, REPLICATED), (state, REPLICATED, REPLICATED, SHARDED)),
        "precondition": ((state, REPLICATED, SHARDED, REPLICATED), REPLICATED),
    }
    inputs, outputs = specs[name]
    return jax.jit(over_devices(getattr(stepper, name), mesh, inputs, outputs))


class Trainer:
    """`wait` gives the result of a compilation. No method changes a state, so one that is paused can be repeated."""

    def __init__(self, problem: Problem, settings: Settings, wavefunction: Wavefunction, mesh: Any) -> None:
        self.stepper, self.mesh = Stepper(settings, wavefunction, mesh.size), mesh
        self.hamiltonian = jax.tree.map(lambda array: place(array, mesh), Hamiltonian.of(problem, settings.scales))
        self.wait: Callable[[Future[Any]], Any] = Future.result
        self._potential = potential_program(problem, settings.scales, mesh)
        self.futures: dict[str, Future[Any]] = {}
        self.programs: dict[str, Any] = {}

    def sample_shapes(self, like: State) -> tuple[Sample, Any]:
        """Those of a sample, and of V there."""
        walkers, rule = like.current.chains.walkers, self.stepper.rule_layout
        (count, d), shape = walkers.shape, partial(sharded_shape, self.mesh)
        sample = Sample(
            shape(COLUMNS, walkers.dtype, d, count),
            shape(SHARDED, walkers.dtype, count),
            shape(SHARDED, np.float64, rule.devices * rule.per_device),
            Acceptance(*[shape(REPLICATED, walkers.dtype)] * 2),
        )
        return sample, shape(COLUMNS, np.float64, self.stepper.form.components, count)

    def compile(self, state: State) -> bool:
        """Begin to compile what every step needs. True if all ranks had it already."""
        sample, potential = self.sample_shapes(state)
        self._begin("sample", state, state.key, state.current, state.frame, self.hamiltonian)
        self.futures["potential"] = compile_later(self._potential, sample.points)
        return bool(
            gather_numbers(self._begin("learn", state, state, sample, potential, self.hamiltonian).done()).all()
        )

    def compile_preconditioner(self, state: State, geometry: Any) -> "Future[Any]":
        """From the outputs of `learn`."""
        return self._begin("precondition", state, state, *geometry)

    def _begin(self, name: str, like: State, *arguments: Any) -> "Future[Any]":
        if name not in self.futures:
            program, stepper = jitted(self.stepper, name, like, self.mesh), self.stepper
            self.futures[name] = compile_later(
                program, *arguments, heavy=stepper.heavy, identity=stepper.identity(name)
            )
        return self.futures[name]

    def program(self, name: str) -> Any:
        if name not in self.programs:
            self.programs[name] = self.wait(self.futures[name])
        return self.programs[name]

    def sample(self, state: State) -> tuple[State, Sample]:
        key, snapshot, sample = self.program("sample")(state.key, state.current, state.frame, self.hamiltonian)
        return state._replace(key=key, current=snapshot), sample

    def learn(self, state: State) -> tuple[State, Any, Diagnostics, Acceptance]:
        """A step without a new preconditioner. The second output is what one would be made from."""
        state, sample = self.sample(state)
        potential = self.program("potential")(sample.points)
        state, diagnostics, *geometry = self.program("learn")(state, sample, potential, self.hamiltonian)
        found, acceptance = jax.device_get((diagnostics, sample.acceptance))
        return state, (*geometry, diagnostics.update.damping), found, acceptance

    def step(self, state: State) -> tuple[State, Diagnostics, Acceptance]:
        """The diagnostics are on the host."""
        state, geometry, diagnostics, acceptance = self.learn(state)
        if not diagnostics.update.undone and wants_preconditioner(self.stepper.settings, state.optimizer):
            self.compile_preconditioner(state, geometry)
            preconditioner = self.program("precondition")(state, *geometry)
            state = state._replace(optimizer=state.optimizer._replace(preconditioner=preconditioner))
        return state, diagnostics, acceptance
