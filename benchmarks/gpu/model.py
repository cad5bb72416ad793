"""A MODEL of the time of the network's step on A100s, from what the compiler says of its programs. It measures nothing.

The machine's numbers are assumptions. slurm/scaling.sbatch measures the real curve.
"""

import argparse
import math
from collections import Counter
from typing import NamedTuple

from benchmarks.common import case_file, header, row
from benchmarks.gpu.counts import Hlo, Thunk
from benchmarks.gpu.programs import compiled, network_programs
from dgpe.config.files import read_config

PCG_PASSES = 16
SIZES = ((2048, 1), (2**14, 1), (400_000, 1), (2**17, 8), (400_000, 8), (3_200_000, 8))  # walkers and GPUs


class Machine(NamedTuple):
    launch: float = 3e-6  # seconds for a kernel, besides its work
    wait: float = 15e-6  # seconds for a decision that the host takes
    all_reduce: float = 20e-6
    bandwidth: float = 1.6e12  # bytes a second
    flops: float = 11.7e12


def work_of_network(program):
    """Count a program's work. A loop of unknown length is PCG's, or else one that usually turns once."""
    work = Hlo(program.hlo).work(lambda text: PCG_PASSES if "/solve/" in text else 1)
    loops = Thunk.parse(program.thunks).loops()
    if "/solve/while" in program.hlo and not loops[0][1]:  # the host decides on each pass
        work["waits"] = PCG_PASSES
    return work


def seconds(work, machine):
    """The kernels are bound by memory, or else by arithmetic."""
    running = max(work["bytes"] / machine.bandwidth, work["operations"] / machine.flops)
    waiting = (1 + work["waits"]) * machine.wait + work["collectives"] * machine.all_reduce
    return running + waiting + work["launches"] * machine.launch


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", nargs="?", default=case_file("coupled8d"))
    parser.add_argument("--size", nargs=2, type=int, action="append", metavar=("WALKERS", "GPUS"))
    for name, value in Machine._field_defaults.items():
        parser.add_argument(f"--{name}", type=float, default=value, help=f"{value:g}, in seconds, bytes and operations")
    given = parser.parse_args()
    machine = Machine(*(getattr(given, name) for name in Machine._fields))
    print(header("walkers", "GPUs", "launches a PCG pass", "launches", "GB moved", "peak MB", "model: ms a step"))
    for walkers, devices in given.size or SIZES:
        run = network_programs(read_config(given.config, [f"sampling.walkers={walkers}"])[0], devices)
        programs = {name: compiled(run.futures[name]) for name in ("sample", "learn")}
        works = {name: work_of_network(program) for name, program in programs.items()}
        is_iterative = run.trainer.steps.blocks.gram != "dense"
        of_pass = Thunk.parse(programs["learn"].thunks).loops()[0][0].launches if is_iterative else ""
        peak = math.ceil(max(program.peak_bytes for program in programs.values()) / 1e6)
        step = seconds(sum(works.values(), Counter()), machine)
        learn = works["learn"]
        print(
            row(f"{walkers:,}", devices, of_pass, learn["launches"], learn["bytes"] / 1e9, peak, 1e3 * step), flush=True
        )


if __name__ == "__main__":
    main()
