"""A state in training, moved to more walkers, more precision or a wider network."""

from dataclasses import replace

import numpy as np

from dgpe.model.domain import Domain
from dgpe.network.ansatz.form import in_precision
from dgpe.network.ansatz.initial import widened
from dgpe.network.ansatz.wavefunction import Wavefunction, wavefunction_of
from dgpe.network.memory import check_memory
from dgpe.network.optimize.control import initial_control
from dgpe.network.settings import Settings
from dgpe.network.state import (
    Snapshot,
    State,
    initial_optimizer,
)


def grown(
    state: State, wavefunction: Wavefunction, settings: Settings, box: Domain, wider: bool, devices: int
) -> tuple[Wavefunction, State]:
    """The same ψ, for settings with more walkers or precision, or in a network of twice the width."""
    old, parameters = wavefunction, state.last_sound.parameters
    if wider:
        wavefunction = wavefunction_of(settings.ansatz, box, replace(old.form, width=2 * old.form.width))
        parameters = widened(parameters, old, wavefunction, np.random.default_rng([settings.seed, int(state.step)]))
    check_memory(settings, wavefunction, devices)
    frame, parameters, chains = in_precision((state.frame, parameters, state.last_sound.chains), settings.precision)
    snapshot = Snapshot(parameters, chains, state.last_sound.norm)
    control = initial_control()._replace(caution=np.float64(1))
    state = state._replace(frame=frame, current=snapshot, last_sound=snapshot, control=control)
    return wavefunction, state._replace(
        optimizer=initial_optimizer(settings, wavefunction, parameters),
        burn_in_left=np.int32(settings.sampling.burn_in),
    )
