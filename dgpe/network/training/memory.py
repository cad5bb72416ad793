"""How many points a device takes at once, and whether a run fits at all."""

import numpy as np

from dgpe.errors import InputError
from dgpe.network.ansatz.base import Ansatz
from dgpe.network.ansatz.factors import FactorAnsatz
from dgpe.network.settings import Settings
from dgpe.network.training.gram import Blocks
from dgpe.parallel.devices.hardware import Hardware

# The Gram product and the Laplacian hold about this many arrays per activation of a forward pass.
_COPIES = 10
_SKETCH_BYTES = 32  # that the sketch may need for each walker and parameter
_FEW_ACTIVATIONS = 2**22  # of a device's walkers, up to which a GPU takes longer to launch a kernel than to run it
_ACTIVATIONS_IN_CACHE = 2**18  # of the points that a CPU takes at once
# The costs of the forms of G count in the multiplications of a large matrix product.
_USUAL_ITERATIONS = 25  # of the conjugate gradients
_PER_MULTIPLICATION = 20  # of a forward pass, in an implicit product
_OVER_MEMORY = 8  # for a product with a vector, which waits for the memory
_MOST_STORED = 2**26  # entries of a matrix
_GPU_MULTIPLE = 1024  # XLA splits a sum over the walkers among the cores, and copies any array that does not divide


def _rows(settings: Settings, wavefunction: Ansatz) -> int:
    """The rows of J and K for one walker."""
    rows = wavefunction.structure.components * (2 if wavefunction.structure.free_phase else 1)
    if settings.optimizer.method == "sr":
        return rows
    return rows * (2 if wavefunction.is_sum_over_nodes else 1 + settings.dimension)


def gram_form(settings: Settings, wavefunction: Ansatz) -> str:
    """Return `optimizer.gram`, or for `auto` the form in which a step's solve takes the fewest operations."""
    if wavefunction.structure.factors:
        return "implicit"
    if settings.optimizer.gram != "auto":
        return settings.optimizer.gram
    size = wavefunction.size
    walkers = settings.sampling.walkers
    rows = walkers * _rows(settings, wavefunction)
    of_iterations = _USUAL_ITERATIONS * 2 * rows * size * _OVER_MEMORY
    costs: dict[str, float] = {
        "implicit": _USUAL_ITERATIONS * _PER_MULTIPLICATION * walkers * wavefunction.multiplications
    }
    if size**2 <= _MOST_STORED:
        costs["dense"] = rows * size**2 + size**3
    if rows * size <= _MOST_STORED:
        costs["explicit"] = of_iterations
        costs["walkers"] = rows**2 * size + rows**3 + of_iterations / 10
    return min(costs, key=costs.__getitem__)


def _uses_jacobians(settings: Settings, wavefunction: Ansatz) -> bool:
    optimizer = settings.optimizer
    is_implicit = gram_form(settings, wavefunction) == "implicit" and optimizer.preconditioner != "block_jacobi"
    return optimizer.method != "adam" and not is_implicit


def _jacobian_row(settings: Settings, wavefunction: Ansatz) -> int:
    """The entries of J and K for one walker."""
    return wavefunction.size * _rows(settings, wavefunction)


def _bytes_per_point(settings: Settings, wavefunction: Ansatz) -> int:
    numbers = _COPIES * wavefunction.activations + 3 * settings.normalization.components * settings.dimension
    numbers += 2 * settings.sampling.sweeps * (settings.dimension + 2)
    if _uses_jacobians(settings, wavefunction):
        numbers += 4 * _jacobian_row(settings, wavefunction)
    return numbers * np.dtype(settings.precision).itemsize


def chunk_size(settings: Settings, wavefunction: Ansatz, hardware: Hardware) -> int:
    """Return how many points a device takes at once."""
    most = max(1, hardware.chunk_bytes // _bytes_per_point(settings, wavefunction))
    if hardware.is_gpu or not wavefunction.is_sum_over_nodes:
        return most
    return min(most, 2 ** max(5, (_ACTIVATIONS_IN_CACHE // wavefunction.activations).bit_length()))


def gram_blocks(settings: Settings, wavefunction: Ansatz, hardware: Hardware, walkers: int) -> Blocks:
    """Choose the blocks for this many walkers on a device. On a CPU, they go faster in blocks that fit its cache."""
    stored = chunk_size(settings, wavefunction, hardware)
    form = gram_form(settings, wavefunction)
    if hardware.is_gpu:
        sketch = max(64, hardware.chunk_bytes // (_SKETCH_BYTES * wavefunction.size))
        if walkers * wavefunction.activations <= _FEW_ACTIVATIONS:
            return Blocks(stored, stored, sketch, saves_launches=True, gram=form)
        return Blocks(stored, stored, sketch, multiple=_GPU_MULTIPLE, gram=form)
    product = min(stored, 256) if walkers * wavefunction.activations > 2**18 else stored
    return Blocks(stored, product, sketch=max(64, 2**22 // wavefunction.size), gram=form)


def estimate_bytes(settings: Settings, wavefunction: Ansatz, hardware: Hardware) -> dict[str, int]:
    """Estimate one device's need of memory, in parts that are named by the change which would reduce them."""
    optimizer = settings.optimizer
    size = wavefunction.size
    d = settings.dimension
    itemsize = np.dtype(settings.precision).itemsize
    walkers = -(-settings.sampling.walkers // hardware.devices)
    needs = {
        "lower ansatz.width": min(walkers, chunk_size(settings, wavefunction, hardware))
        * _bytes_per_point(settings, wavefunction)
        + 20 * size * itemsize,
        "lower sampling.walkers or add devices": walkers * wavefunction.structure.channels * (10 * d * itemsize + 120),
    }
    if isinstance(wavefunction, FactorAnsatz):  # whose step holds the activations of all walkers, with their slopes
        needs["lower sampling.walkers or add devices"] += 2 * walkers * _COPIES * wavefunction.activations * itemsize
        return needs | {"lower problem.level": 32 * wavefunction.feature_count**2}
    if optimizer.method == "adam":
        return needs
    form = gram_form(settings, wavefunction)
    if form == "walkers":
        rows = settings.sampling.walkers * _rows(settings, wavefunction)
        return needs | {'set optimizer.gram = "implicit"': (2 * rows * size + 3 * rows**2) * itemsize}
    if form == "dense":
        return needs | {'set optimizer.gram = "implicit"': 4 * size**2 * itemsize}
    if form == "explicit":
        needs['set optimizer.gram = "implicit"'] = 2 * walkers * _jacobian_row(settings, wavefunction) * itemsize
    if optimizer.preconditioner == "block_jacobi":
        blocks = sum((layer.stop - layer.start) ** 2 for layer in wavefunction.layers())
        needs['set optimizer.preconditioner = "nystrom"'] = 5 * blocks * itemsize
    if optimizer.preconditioner == "nystrom":
        needs["lower optimizer.nystrom_rank"] = min(optimizer.nystrom_rank, size) * size * (4 * itemsize + 24)
        rows = min(walkers, gram_blocks(settings, wavefunction, hardware, walkers).sketch)
        needs["lower ansatz.width"] += 3 * rows * size * itemsize
    return needs


def check_memory(settings: Settings, wavefunction: Ansatz, hardware: Hardware) -> None:
    """Refuse a run that would not fit on its devices."""
    needs = estimate_bytes(settings, wavefunction, hardware)
    available = hardware.memory
    if sum(needs.values()) > available:
        raise InputError(
            f"This run needs about {sum(needs.values()) / 1e9:.3g} GB on each device, which has "
            f"{available / 1e9:.3g} GB. To make it fit, {max(needs, key=needs.__getitem__)}."
        )
