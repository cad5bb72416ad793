"""Where a run begins: afresh, from another run's network, or from its own checkpoint. Runs on rank 0 alone."""

from typing import Any, NamedTuple

import jax
import numpy as np

from dgpe.config.files import explicit_settings, with_defaults
from dgpe.config.schema import Config, Scales
from dgpe.errors import InputError
from dgpe.model.domain import Domain
from dgpe.network.ansatz.wavefunction import Wavefunction
from dgpe.network.memory import check_memory
from dgpe.network.optimize.control import MAX_FAILURES
from dgpe.network.state import State, initial_state, into_box, unknown_norm
from dgpe.network.stored import read_network
from dgpe.network.survey.defaults import complete
from dgpe.progress import Progress
from dgpe.store import history
from dgpe.store.checkpoints import newest_sound
from dgpe.store.directory import RunDirectory, stored_steps
from dgpe.store.manifest import Request, check_resumable, check_same_problem, inherit, settings_digest, write_manifest
from dgpe.store.result import Result

_FRAME_KEYS = ("center", "covariance", "wavevectors")


class Start(NamedTuple):
    settings: dict[str, Any]  # the completed config, without its problem, which may be a function
    state: State
    seconds: float  # spent by earlier jobs
    resumed: bool


def begin(request: Request, directory: RunDirectory, devices: int, progress: Progress) -> Start | Result:
    """Lock and prepare the directory. A finished run gives its result, and is left as it is."""
    directory.check_usable()
    if not directory.manifest.exists():
        config, state = _afresh(request, request.config, devices)
        directory.lock()
        if not directory.manifest.exists():  # unless another job came and went meanwhile
            return _commit(request, directory, config, state, 0.0, resumed=False)
    directory.lock()
    manifest = directory.read_manifest()
    if manifest["kind"] != "network":
        raise InputError(f"{directory.path} holds the output of `dgpe refine`. Choose another folder.")
    check_same_problem(request, manifest)
    config, incomplete = inherit(request, manifest)
    if incomplete:
        config = complete(config, request.problem)
    check_resumable(config, manifest)

    if directory.result.exists():
        result = Result.read(directory.result)
        if result.status != "interrupted" and result.settings_digest == settings_digest(config):
            progress.say("This run has finished already.")
            return result
    if not stored_steps(directory.checkpoints) and not len(history.read_history(directory.history)["step"]):
        return _commit(request, directory, *_afresh(request, config, devices), 0.0, resumed=False)
    checkpoint = newest_sound(directory.checkpoints, progress.warn)
    state = checkpoint.state(initial_state(config, _wavefunction(config, request.problem.domain, devices)))
    if state.control.failures >= MAX_FAILURES:
        state = state._replace(control=state.control._replace(failures=np.float64(0)))
    progress.say(f"Resuming from step {checkpoint.step}.")
    return _commit(request, directory, config, state, checkpoint.seconds, resumed=True)


def _commit(
    request: Request, directory: RunDirectory, config: Config, state: State, seconds: float, resumed: bool
) -> Start:
    write_manifest(directory, request, config, "network")
    directory.result.unlink(missing_ok=True)
    history.rewind(directory.history, int(state.step))
    return Start(config.model_dump(exclude={"problem"}), state, seconds, resumed)


def _wavefunction(config: Config, domain: Domain, devices: int) -> Wavefunction:
    wavefunction = Wavefunction(config.ansatz, domain.relative_to(config.scales.center))
    check_memory(config, wavefunction, devices)
    return wavefunction


def _afresh(request: Request, config: Config, devices: int) -> tuple[Config, State]:
    domain, source = request.problem.domain, None
    if config.run.start_from is not None:
        source = read_network(RunDirectory(request.folder / config.run.start_from))
        config = _adopt(config, source.config, domain, source.domain)
    _check_scales(config.scales, domain)
    config = complete(config, request.problem)
    wavefunction = _wavefunction(config, domain, devices)
    state = initial_state(config, wavefunction)
    if source is None:
        return config, state
    frame, parameters, chains = jax.tree.map(
        lambda array: array.astype(config.run.precision),
        (source.frame, source.snapshot.parameters, source.snapshot.chains),
    )
    walkers = into_box(chains.walkers, wavefunction.domain, np.random.default_rng(config.run.seed))
    snapshot = state.current._replace(
        parameters=parameters, chains=chains._replace(walkers=walkers), norm=unknown_norm(source.log_norm)
    )
    return config, state._replace(frame=frame, current=snapshot, last_sound=snapshot)


def _adopt(config: Config, source: Config, domain: Domain, source_domain: Domain) -> Config:
    """The config with the settings that the source's network depends on."""
    if not np.array_equal(domain.periodic, source_domain.periodic) or not np.allclose(
        domain.lengths[domain.periodic], source_domain.lengths[domain.periodic]
    ):
        raise InputError("run.start_from: that run has another dimension, boundary or period. Start without it.")
    needed = {
        "ansatz": source.ansatz.model_dump(),
        "scales": source.scales.model_dump(include=set(_FRAME_KEYS)),
        "normalization": {"components": source.normalization.components},
    }
    for section, given in explicit_settings(config).items():
        for key, value in given.items():
            if needed.get(section, {}).get(key, value) != value:
                raise InputError(f"run.start_from: that run has another {section}.{key}. Leave the key unset.")
    return with_defaults(config, needed)


def _check_scales(scales: Scales, domain: Domain) -> None:
    d, given = domain.dimension, scales.model_fields_set
    if "center" in given and (len(scales.center) != d or not domain.contains(np.array(scales.center))):
        raise InputError(f"scales.center must be a point of {d} coordinates inside problem.domain.")
    if any(len(row) != d for row in scales.wavevectors):
        raise InputError(f"scales.wavevectors must be a list of vectors with {d} entries each.")
    if "covariance" in given:
        square = [len(row) for row in scales.covariance] == [d] * d
        if not square or np.linalg.eigvalsh(scales.covariance).min() <= 0:
            raise InputError(f"scales.covariance must be a positive definite {d} × {d} matrix.")
