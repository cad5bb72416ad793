"""How many points a device takes at once, and whether a run fits at all."""

import jax
import numpy as np
import psutil

from dgpe.config.schema import Config
from dgpe.errors import InputError
from dgpe.network.ansatz.wavefunction import Wavefunction
from dgpe.network.optimize.gram import Blocks

_CHUNK_BYTES = 2**30
# The Gram product and the Laplacian hold about this many arrays per activation of a forward pass.
_COPIES = 10


def _uses_jacobians(config: Config) -> bool:
    optimizer = config.optimizer
    return optimizer.method != "adam" and (optimizer.gram != "implicit" or optimizer.preconditioner == "block_jacobi")


def _jacobian_row(config: Config, wavefunction: Wavefunction) -> int:
    """The entries of J and K for one walker."""
    return wavefunction.size * (1 if config.optimizer.method == "sr" else 1 + config.problem.dimension)


def _bytes_per_point(config: Config, wavefunction: Wavefunction) -> int:
    numbers = _COPIES * wavefunction.activations + 3 * config.normalization.components * config.problem.dimension
    numbers += 2 * config.sampling.sweeps * (config.problem.dimension + 2)
    if _uses_jacobians(config):
        numbers += 4 * _jacobian_row(config, wavefunction)
    return numbers * np.dtype(config.run.precision).itemsize


def chunk_size(config: Config, wavefunction: Wavefunction) -> int:
    """It depends on the config alone, so that a resumed run sums in the same order."""
    return max(1, _CHUNK_BYTES // _bytes_per_point(config, wavefunction))


def gram_blocks(config: Config, wavefunction: Wavefunction, walkers: int) -> Blocks:
    """On a CPU, many walkers go faster in blocks that fit its cache.

    Each product then redoes the forward pass, which pays only if that is mostly the network's matrix products.
    """
    product, on_cpu = chunk_size(config, wavefunction), jax.default_backend() == "cpu"
    hidden = config.ansatz.width * config.ansatz.depth
    if on_cpu and walkers * hidden > 2**20 and hidden > 0.8 * wavefunction.activations:
        product = min(product, max(256, 2**14 // config.ansatz.width))
    return Blocks(product, sketch=max(64, (2**22 if on_cpu else 2**26) // wavefunction.size))


def estimate_bytes(config: Config, wavefunction: Wavefunction, devices: int) -> dict[str, int]:
    """One device's need, by what to change to reduce it."""
    optimizer, size, d = config.optimizer, wavefunction.size, config.problem.dimension
    itemsize, walkers = np.dtype(config.run.precision).itemsize, -(-config.sampling.walkers // devices)
    needs = {
        "lower ansatz.width": min(walkers, chunk_size(config, wavefunction)) * _bytes_per_point(config, wavefunction)
        + 20 * size * itemsize,
        "lower sampling.walkers or add devices": walkers * (10 * d * itemsize + 120),
    }
    if optimizer.method == "adam":
        return needs
    if optimizer.gram == "dense":
        return needs | {'set optimizer.gram = "implicit"': 4 * size**2 * itemsize}
    if optimizer.gram == "explicit":
        needs['set optimizer.gram = "implicit"'] = 2 * walkers * _jacobian_row(config, wavefunction) * itemsize
    if optimizer.preconditioner == "block_jacobi":
        blocks = sum((layer.stop - layer.start) ** 2 for layer in wavefunction.layers())
        needs['set optimizer.preconditioner = "nystrom"'] = 5 * blocks * itemsize
    if optimizer.preconditioner == "nystrom":
        needs["lower optimizer.nystrom_rank"] = min(optimizer.nystrom_rank, size) * size * (4 * itemsize + 24)
        rows = min(walkers, gram_blocks(config, wavefunction, walkers).sketch)
        needs["lower ansatz.width"] += 3 * rows * size * itemsize
    return needs


def check_memory(config: Config, wavefunction: Wavefunction, devices: int) -> None:
    needs = estimate_bytes(config, wavefunction, devices)
    statistics = jax.local_devices()[0].memory_stats() or {}
    available = statistics.get("bytes_limit") or host_memory() / jax.local_device_count()
    if sum(needs.values()) > available:
        raise InputError(
            f"This run needs about {sum(needs.values()) / 1e9:.3g} GB on each device, which has "
            f"{available / 1e9:.3g} GB. To make it fit, {max(needs, key=needs.__getitem__)}."
        )


def host_memory() -> int:
    return psutil.virtual_memory().total
