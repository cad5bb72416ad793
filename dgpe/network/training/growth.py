"""A state in training, moved to more walkers, more precision or a wider network."""

import numpy as np

from dgpe.model.domain import Domain
from dgpe.network.ansatz.base import Ansatz
from dgpe.network.ansatz.choice import wavefunction_of
from dgpe.network.ansatz.initial import widened
from dgpe.network.ansatz.structure import in_precision
from dgpe.network.settings import Settings
from dgpe.network.training.control import initial_control
from dgpe.network.training.memory import check_memory
from dgpe.network.training.state import Snapshot, State, initial_optimizer
from dgpe.parallel.devices.hardware import Hardware


def grown(
    state: State, wavefunction: Ansatz, settings: Settings, box: Domain, wider: bool, hardware: Hardware
) -> tuple[Ansatz, State]:
    """Return the same ψ for settings with more walkers or precision or, if `wider`, in a network of twice the width."""
    old = wavefunction
    parameters = state.last_sound.parameters
    if wider:
        wavefunction = wavefunction_of(settings.ansatz, box, old.structure.wider())
        parameters = widened(parameters, old, wavefunction, np.random.default_rng([settings.seed, int(state.step)]))
    check_memory(settings, wavefunction, hardware)
    constants, parameters, chains = in_precision(
        (state.constants, parameters, state.last_sound.chains), settings.precision
    )
    snapshot = Snapshot(parameters, chains, state.last_sound.norm)
    control = initial_control()._replace(caution=np.array(1, float))
    state = state._replace(constants=constants, current=snapshot, last_sound=snapshot, control=control)
    return wavefunction, state._replace(
        optimizer=initial_optimizer(settings, wavefunction, parameters),
        burn_in_left=np.array(settings.sampling.burn_in, np.int32),
    )
