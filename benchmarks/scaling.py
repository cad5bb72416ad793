"""A MODEL of the time of a step on many GPUs, from counted operations, all-reduces and bytes. It measures nothing.

The machine's four numbers are assumptions. slurm/scaling.sbatch measures the real curve.
"""

import argparse
import math
from typing import NamedTuple

from benchmarks.common import case_file, header, network_settings, row
from dgpe.network.ansatz.wavefunction import wavefunction_of
from dgpe.network.initialisation.start import structure_of
from dgpe.network.initialisation.survey.pairs import find_pairs
from dgpe.parallel.mesh import numerics
from dgpe.runs.request import Request

DEVICES = (8, 16, 32, 64, 128, 256)


class Machine(NamedTuple):
    flops: float  # per second and device, on this work
    launch: float  # seconds that a pass through the network takes however few the walkers
    latency: float  # seconds for one hop of an all-reduce
    bandwidth: float  # bytes per second and device


class Counts(NamedTuple):
    """Of an average step."""

    per_walker: float  # operations
    shared: float  # operations that are split among the devices, but do not grow with the walkers
    replicated: float  # operations that every device repeats
    passes: float  # through the network, one after the other
    reductions: dict[str, tuple[float, float]]  # how often each all-reduce happens, and its bytes


def count_step(source, iterations):
    """For the default optimiser. A pass through a network of P parameters, either way, is 2P operations a point."""
    request = Request.read(source)
    with numerics():
        config = network_settings(request)
        form = structure_of(request.problem, config.ansatz.width, find_pairs(request.problem, config.scales))
        size = wavefunction_of(config.ansatz, request.problem.domain, form).size
    sampling, d, components = config.sampling, config.dimension, config.normalization.components
    rank, sketches, products = config.optimizer.nystrom_rank, 1 / config.optimizer.refresh_every, iterations + 1
    moves = sampling.sweeps * (2 * (sampling.leapfrog_steps + 1) if sampling.method == "hmc" else 1)
    passes = {
        "sampling": 1 + sampling.jumps + moves,
        "Laplacian": 2 + d,
        "gradient and step control": 4,
        "Gram products": 2 + 8 * products,
        "rows of the sketch": 6 * sketches,
    }
    reductions = {
        "acceptance, norm, averages, step length and predicted norm": (5, 64),
        "proposal": (1, 4 * components * (1 + d + d * d)),
        "gradient": (1, 4 * size * (1 + form.components)),
        "Gram products": (products, 4 * size),
        "sketch": (sketches, 4 * rank * size),
        "votes on the step, and the check of the replicas": (2, 8),
        "the vote that ends PCG": (iterations > 0, 4 * size),
        "requests to stop": (1, 12),
    }
    return Counts(
        per_walker=2 * size * (sum(passes.values()) + 2 * rank * sketches),
        shared=2 * size * config.normalization.samples,
        replicated=4 * rank * size * products + 8 * rank**2 * size * sketches,
        passes=sum(passes.values()) + 1,
        reductions=reductions,
    )


def step_seconds(counts, machine, walkers, devices):
    """An all-reduce takes 2·log₂(devices) hops, as on a tree, and moves its bytes twice, as on a ring."""
    operations = (counts.per_walker * walkers + counts.shared) / devices + counts.replicated
    hops, share = 2 * math.log2(devices), 2 * (1 - 1 / devices)
    talk = sum(
        n * (hops * machine.latency + share * size / machine.bandwidth) for n, size in counts.reductions.values()
    )
    return operations / machine.flops + counts.passes * machine.launch + talk


def walkers_that_pay(counts, machine, devices, gain=1.5):
    """The walkers per device from which twice the devices are `gain` times as fast."""
    idle, idle_doubled = (step_seconds(counts, machine, 0, count) for count in (devices, 2 * devices))
    return (gain * idle_doubled - idle) / (1 - gain / 2) * machine.flops / counts.per_walker


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("config", nargs="?", default=case_file("coupled8d"))
    parser.add_argument("--iterations", type=int, default=15, help="of PCG, per step")
    parser.add_argument("--walkers", type=int, nargs="+", default=[10**6, 10**7], help="in total")
    parser.add_argument("--tflops", type=float, default=3, help="that a GPU reaches on this work")
    parser.add_argument("--launch", type=float, default=40, help="µs for the kernels of one pass")
    parser.add_argument("--latency", type=float, default=5, help="µs for one hop")
    parser.add_argument("--bandwidth", type=float, default=20, help="GB/s per GPU")
    given = parser.parse_args()
    counts = count_step(given.config, given.iterations)
    machine = Machine(given.tflops * 1e12, given.launch * 1e-6, given.latency * 1e-6, given.bandwidth * 1e9)
    number, size = (sum(n * bytes_**power for n, bytes_ in counts.reductions.values()) for power in (0, 1))
    print(f"A step: {counts.per_walker:.2g} operations a walker, {number:.0f} all-reduces, {size / 1e6:.2g} MB.\n")
    print(header("GPUs", *(f"ms a step, {n:,} walkers" for n in given.walkers), "walkers a GPU before doubling pays"))
    for devices in DEVICES:
        times = [1e3 * step_seconds(counts, machine, walkers, devices) for walkers in given.walkers]
        print(row(devices, *times, f"{round(walkers_that_pay(counts, machine, devices), -3):,.0f}"))


if __name__ == "__main__":
    main()
