"""The programs of the graph network and of projection pursuit, compiled for A100s."""

import re

import pytest

from benchmarks.common import case_file
from benchmarks.gpu.programs import USABLE_BYTES, compiled, network_programs, pursuit_programs
from dgpe.config.files import read_config

pytestmark = pytest.mark.cuda
UNWANTED = "all-gather|all-to-all|collective-permute|callback|infeed|outfeed"


@pytest.mark.parametrize(("case", "devices"), [("lieb-liniger8", 8), ("quartic-chain8d", 1)])
def test_the_programs_of_a_graph_network_compile_and_gather_nothing(case, devices):
    futures = network_programs(read_config(case_file(case), [])[0], devices).futures
    for name in set(futures) - {"potential", "potential and slope", "precondition"}:
        program = compiled(futures[name])
        assert not re.search(UNWANTED, program.hlo), name
        assert program.peak_bytes < USABLE_BYTES / 3, name


@pytest.mark.parametrize("devices", [1, 8])
def test_the_pursuit_compiles_and_overwrites_its_jacobian_in_place(devices):
    programs = [compiled(future) for future in pursuit_programs(16, devices).values()]
    assert not any(re.search(UNWANTED, program.hlo) for program in programs)
    jacobian = 3264 * 16384 * 4 / devices
    assert jacobian < max(program.peak_bytes for program in programs) < 1.6 * jacobian
