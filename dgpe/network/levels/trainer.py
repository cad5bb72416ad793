"""The programs of a block's iteration. Its sampling is that of a ground state."""

from functools import partial

import jax
import numpy as np
from jax.sharding import Mesh
from jax.stages import Wrapped

from dgpe.model.problem import Problem
from dgpe.network.ansatz.base import Ansatz
from dgpe.network.hamiltonian import Hamiltonian
from dgpe.network.levels.mixing import Spectrum
from dgpe.network.levels.steps import learn
from dgpe.network.sampling.chains import Acceptance
from dgpe.network.settings import Settings
from dgpe.network.training.state import State, state_specs
from dgpe.network.training.steps import Diagnostics
from dgpe.network.training.trainer import SAMPLE_SPECS, Trainer
from dgpe.parallel.devices.mesh import COLUMNS, REPLICATED, over_devices, replicated


class BlockTrainer(Trainer):
    """It keeps the `spectrum` of its last step, on the host."""

    def __init__(self, problem: Problem, settings: Settings, wavefunction: Ansatz, mesh: Mesh, atoms: float) -> None:
        super().__init__(problem, settings, wavefunction, mesh)
        self._problem = problem
        self._scales = settings.scales
        self.spectrum: Spectrum | None = None
        self.set_atoms(atoms)

    def set_atoms(self, share: float) -> None:
        """Go on with this share of the problem's atoms. With any at all, the state is on its branch."""
        hamiltonian = Hamiltonian.of(self._problem.with_atoms(share), self._scales)
        self.hamiltonian, is_on_branch = replicated(self.mesh, hamiltonian, np.array(share > 0))
        self.further_arguments = (is_on_branch,)

    def jitted(self, name: str, like: State) -> Wrapped:
        if name != "learn":
            return super().jitted(name, like)
        state = state_specs(like)
        specs = (state, SAMPLE_SPECS, COLUMNS, REPLICATED, REPLICATED), (state, REPLICATED, REPLICATED)
        return jax.jit(over_devices(partial(learn, self.steps), self.mesh, *specs))

    def step(self, state: State) -> tuple[State, Diagnostics, Acceptance]:
        state, (spectrum, _), diagnostics, acceptance = self.learn(state)  # type: ignore[misc]
        self.spectrum = jax.device_get(spectrum)
        return state, diagnostics, acceptance
