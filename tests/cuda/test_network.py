"""The network's programs, compiled for A100s."""

import re
from functools import cache

import pytest

from benchmarks.common import case_file
from benchmarks.gpu.counts import Hlo, Thunk
from benchmarks.gpu.model import work_of_network
from benchmarks.gpu.programs import USABLE_BYTES, compiled, network_programs
from dgpe.config.files import read_config

pytestmark = pytest.mark.cuda
# Each case with its walkers, where none stands for the default, and its GPUs.
FEW = ("coupled8d", 2048, 1)
MANY = ("coupled8d", 400_000, 1)
RUNS = [FEW, ("coupled8d", None, 8), ("mixture8d", None, 8)]


@cache
def run_of(case, walkers, devices):
    overrides = [f"sampling.walkers={walkers}"] if walkers else []
    if case == "mixture8d":
        overrides += ["observables.pair=x1*x8*rho", 'observables.spin={formula = "x1 > 0", matrix = "sigma_z"}']
    return network_programs(read_config(case_file(case), overrides)[0], devices)


@cache
def program_of(run, name):
    return compiled(run_of(*run).futures[name])


def pcg_loop(run):
    return Thunk.parse(program_of(run, "learn").thunks).loops()[0]


@pytest.mark.parametrize("run", RUNS, ids=str)
def test_every_program_compiles_gathers_nothing_and_fits_the_estimate(run):
    assert {"sample", "learn", "precondition", "sums"} < set(run_of(*run).futures)
    for name in run_of(*run).futures:
        program = program_of(run, name)
        assert not re.search("all-gather|all-to-all|collective-permute|callback|infeed|outfeed", program.hlo), name
        if name in ("sample", "learn", "precondition"):
            assert program.peak_bytes < run_of(*run).estimated_bytes, name
        assert program.peak_bytes < USABLE_BYTES / 3, name  # the evaluation sizes its chunks by that


@pytest.mark.parametrize("run", RUNS, ids=str)
def test_the_body_of_the_pcg_loop_is_in_cuda_graphs(run):
    loop, is_whole = pcg_loop(run)
    _, body = loop.children
    outside = [thunk.kind for thunk, in_graph in body.walk(is_whole) if thunk.is_launch and not in_graph]
    assert loop.launches > 50
    assert (is_whole, outside) == ((True, []) if run[2] == 1 else (False, ["AllReduce"]))


def test_the_network_is_in_single_precision_and_its_products_in_no_less():
    hlo = program_of(FEW, "learn").hlo
    assert re.search(r"= f32\S* tanh\(", hlo) and not re.search(r"= f64\S* tanh\(", hlo)
    products = [one.text for one in Hlo(hlo).instructions("dot")]
    assert products and all("{highest,highest}" in text or "f32_f32_f32" in text for text in products)


def test_a_pass_of_pcg_takes_few_launches():
    assert pcg_loop(FEW)[0].launches <= 70


def test_many_walkers_keep_their_activations_and_move_few_bytes():
    program = program_of(MANY, "learn")
    assert 50e9 < work_of_network(program)["bytes"] <= 120e9
    assert program.peak_bytes < run_of(*MANY).estimated_bytes


def test_general_terms_compile_too():
    run = ("charged-pair5d", None, 8)
    program = program_of(run, "learn")
    assert "all-gather" not in program.hlo and program.peak_bytes < run_of(*run).estimated_bytes


def test_the_programs_of_a_level_compile_gather_nothing_and_fit_the_estimate():
    run = network_programs(read_config(case_file("quartic-chain8d"), ["problem.level=3"])[0], 8)
    for name in ("sample", "learn", "sums"):
        program = compiled(run.futures[name])
        assert not re.search("all-gather|all-to-all|collective-permute|callback", program.hlo), name
        assert program.peak_bytes < (USABLE_BYTES / 3 if name == "sums" else run.estimated_bytes), name


def test_the_default_walkers_grow_with_the_gpus():
    assert [run_of("mixture8d", None, count).settings.sampling.walkers for count in (1, 8)] == [2**14, 2**17]


def test_the_evaluation_takes_chunks_of_a_gpus_size():
    assert run_of(*FEW).evaluator.evaluation.fine.max_chunk >= 2**17


def test_cusolver_is_given_a_bounded_number_of_matrices():
    calls = Hlo(program_of(("mixture8d", 100_000, 1), "learn").hlo).instructions("custom-call")
    batches = [one.shape[0] for one in calls if "cusolver_syev" in one.text and len(one.shape) == 3]
    assert batches and max(batches) <= 2**15
