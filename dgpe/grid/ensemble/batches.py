"""A batch of trajectories on each device. Their programs have no collective, so the ranks meet only at the frames."""

import math
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.stages import Compiled

from dgpe.arrays import Array
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.space import Space
from dgpe.grid.ensemble.measures import Integrals, Measurer
from dgpe.grid.ensemble.stepper import Stepper, Steps, Tables
from dgpe.grid.equation import Equation
from dgpe.grid.measuring.observer import FixedSum
from dgpe.grid.measuring.rules import SumsOnMesh
from dgpe.parallel.devices.compiling import BY_CONTENT, compile_later
from dgpe.parallel.devices.hardware import Hardware
from dgpe.parallel.devices.mesh import REPLICATED, SHARDED, over_devices, place, replicated

# Complex numbers on the grids of a batch. A CPU's should stay in its cache, and a GPU's should fill it.
_NUMBERS_ON_A_CPU = 2**13
_NUMBERS_ON_A_GPU = 2**23
_MOST_ON_A_CPU = 128


def batch_on_a_cpu(basis: Basis, components: int) -> int:
    """Return its size. That is the same in every layout, and so are the bits of each trajectory."""
    return min(_power_of_two_up_to(_NUMBERS_ON_A_CPU / (components * basis.size)), _MOST_ON_A_CPU)


def batch_size(basis: Basis, components: int, hardware: Hardware, trajectories: int) -> int:
    """Return the number of trajectories on each device."""
    if not hardware.is_gpu:
        return batch_on_a_cpu(basis, components)
    needed = max(-(-trajectories // hardware.devices), batch_on_a_cpu(basis, components))
    return min(needed, _power_of_two_up_to(_NUMBERS_ON_A_GPU / (components * basis.size)))


def _power_of_two_up_to(number: float) -> int:
    return 2 ** max(0, math.floor(math.log2(number)))


class BatchProgram(NamedTuple):
    """A function of one trajectory. Its last two arguments are a state and its number, and the others are shared."""

    function: Callable
    is_heavy: bool = False  # see `compile_later`
    most_at_once: int = 2**31

    def compile(self, mesh: Mesh, arguments: Sequence[Array]) -> "Future[Compiled]":
        """Map it over the trajectories of all devices."""

        def of_batch(*arguments: Array) -> Array:
            *shared, states, numbers = arguments
            of_one = partial(self.function, *shared)
            if len(states) <= self.most_at_once:
                return jax.vmap(of_one)(states, numbers)
            return jax.lax.map(lambda own: of_one(*own), (states, numbers), batch_size=self.most_at_once)

        specs = (*[REPLICATED] * (len(arguments) - 2), SHARDED, SHARDED)
        jitted = jax.jit(over_devices(of_batch, mesh, specs, SHARDED))
        return compile_later(jitted, *arguments, heavy=self.is_heavy, identity=BY_CONTENT, fuses_products=False)


def own_rows(array: Array) -> np.ndarray:
    """Return the rows of a sharded array that this rank has, in their order."""
    assert isinstance(array, jax.Array)
    shards = sorted(array.addressable_shards, key=lambda shard: shard.index[0].start or 0)
    return np.concatenate([np.asarray(shard.data) for shard in shards])


class Batches:
    """Runs the programs of a `Stepper` and a `Measurer` on the devices. The equation is given in NumPy."""

    def __init__(self, equation: Equation, stepper: Stepper, tables: Tables, mesh: Mesh) -> None:
        self.mesh = mesh
        self.stepper = stepper
        self._structure = replace(equation, space=Space(equation.space.basis, jnp))
        self._numbers, self._tables = replicated(mesh, equation.numbers, tables)
        self._programs: dict[Hashable, Compiled] = {}

    def spread(self, rows: np.ndarray) -> Array:
        """Put an array that every rank has whole on the devices, with a row for each trajectory."""
        return place(rows, self.mesh, SHARDED)

    def first_states(self, given: np.ndarray, trajectories: Array) -> Array:
        """Return the parts of the coefficients at the time 0."""
        parts = np.broadcast_to(
            np.concatenate([given.real, given.imag]), (len(trajectories), 2 * len(given), *given.shape[1:])
        )
        return self._run(
            "first", BatchProgram(self.stepper.first_state), self._tables, self.spread(parts), trajectories
        )

    def advanced(self, steps: Steps, states: Array, trajectories: Array) -> Array:
        """Take some steps. This does not wait for them."""
        program = BatchProgram(self._structure.as_pure(self.stepper.take_steps), is_heavy=True)
        return self._run("steps", program, self._numbers, self._tables, steps, states, trajectories)

    def measured(
        self, row: np.ndarray, sums: Sequence[tuple[SumsOnMesh, FixedSum]], states: Array, trajectories: Array
    ) -> Integrals:
        """Measure under the Hamiltonian of a row, with these sums for the user's observables. Nor does this wait.

        A sum may have far more nodes than the grid has points, and then takes fewer trajectories at once.
        """
        measurer = Measurer(self.stepper.waves, self.stepper.noise, tuple(program for program, _ in sums))
        arguments = (self._numbers, self._tables, row, [one for _, one in sums], states, trajectories)
        shape = self._structure.space.basis.shape
        meshes = [[size if one is None else one.shape[1] for size, one in zip(shape, own.maps)] for _, own in sums]
        numbers = len(self.stepper.waves.masses) * max(map(math.prod, [shape, *meshes]))
        program = BatchProgram(
            self._structure.as_pure(measurer), most_at_once=_power_of_two_up_to(_NUMBERS_ON_A_GPU / numbers)
        )
        return self._run(measurer.programs, program, *arguments)

    def _run(self, name: Hashable, program: BatchProgram, *arguments: Any) -> Any:
        kind = (name, jax.tree.structure(arguments), *map(np.shape, jax.tree.leaves(arguments)))
        if kind not in self._programs:
            self._programs[kind] = program.compile(self.mesh, arguments).result()
        return self._programs[kind](*arguments)
