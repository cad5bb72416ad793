"""dgpe in other people's processes and on their machines: it needs little of them, and leaves them as they were."""

import logging
import os
import platform
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dgpe
from dgpe.errors import InputError
from dgpe.network.sampling import sobol
from dgpe.parallel.devices import programs
from dgpe.parallel.devices.compiling import compile_later
from dgpe.parallel.launch import cluster, gpus, xla_flags
from dgpe.parallel.process import memory
from tests.support import environment, shell, tiny, write_config

TRAP = {"dimension": 2, "beta": 0, "potential": "r^2/2", "domain": [-6, 6]}
GRID = {"problem": TRAP, "refine": {"tolerance": 1e-6}, "run": {"engine": "grid"}}


@pytest.mark.parametrize("has_folder", [False, True])
def test_a_signal_is_taken_only_if_there_is_a_folder_to_resume_from(tmp_path, has_folder):
    received = []

    def send(_):
        if not received:
            signal.raise_signal(signal.SIGTERM)

    earlier = signal.signal(signal.SIGTERM, handler := lambda *_: received.append(True))
    try:
        solution = dgpe.solve(
            GRID | {"problem": TRAP | {"dimension": 1}}, tmp_path if has_folder else None, callback=send
        )
    finally:
        assert signal.signal(signal.SIGTERM, earlier) is handler
    assert (solution.status, received) == (("interrupted", []) if has_folder else ("converged", [True]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("settings", [GRID, tiny(problem={"beta": 0.0})], ids=["grid", "network"])
def test_a_callers_settings_of_jax_and_numpy_do_no_harm(settings):
    """And they are still in force afterwards."""
    d = settings["problem"]["dimension"]
    settings = settings | {"problem": settings["problem"] | {"potential": lambda r: jnp.sum(r**2) / 2}}
    with (
        jax.set_mesh(jax.make_mesh((2, 2), ("a", "b"))),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        np.errstate(all="raise"),
    ):
        solution = dgpe.solve(settings)
        densities = [solution.density(points) for points in (np.zeros((3, d)), jnp.zeros((3, d)))]
        assert solution.sample(5).shape == (5, d)
        assert jax.sharding.get_mesh().axis_names == ("a", "b") and np.geterr()["under"] == "raise"
        assert jax.config.values["jax_numpy_rank_promotion"] == "raise"
    assert solution.energy.value == pytest.approx(d / 2, rel=1e-4)
    np.testing.assert_allclose(densities, np.pi ** (-d / 2), rtol=2e-2)


@pytest.mark.slow
def test_a_solve_leaves_the_environment_and_the_loggers_as_they_were(tmp_path):
    """On two ranks, with a proxy, and with XLA_FLAGS naming a file."""
    (tmp_path / "flags").write_text("--xla_cpu_enable_fast_math=false\n")
    code = f"""
import logging, os, jax, dgpe
from mpi4py import MPI
before = dict(os.environ)
assert abs(dgpe.solve({GRID!r}, "run").energy.value - 1) < 1e-6
assert dict(os.environ) == before and not logging.root.handlers and not logging.getLogger("absl").disabled
assert jax.config.values["jax_enable_preemption_service"]
"""
    variables = environment(XLA_FLAGS=str(tmp_path / "flags"), NO_PROXY="localhost", https_proxy="http://127.0.0.1:9")
    done = shell("mpirun", "-n", "2", sys.executable, "-c", code, cwd=tmp_path, env=variables)
    assert done.returncode == 0, done.stderr
    done = shell("dgpe", "run", write_config(tmp_path / "c.toml", GRID), "-o", tmp_path / "one", env=variables)
    assert done.returncode == 0, done.stderr


def test_the_coordinator_is_exempt_from_proxies_along_with_the_users_hosts(monkeypatch):
    monkeypatch.setattr("os.environ", {"NO_PROXY": "a.example", "no_proxy": "b.example"})
    with cluster._proxies_bypassed("n1"):
        assert set(os.environ["no_grpc_proxy"].split(",")) == {"a.example", "b.example", "n1"}  # noqa: SIM112
    assert os.environ == {"NO_PROXY": "a.example", "no_proxy": "b.example"}
    assert not logging.getLogger("jax._src.distributed").filters


@pytest.mark.parametrize(("version", "is_given"), [(xla_flags._JAXLIBS_THAT_KNOW_THEM[0], True), ("0.99.0", False)])
def test_llvm_gets_options_only_from_a_jaxlib_that_knows_them(monkeypatch, version, is_given):
    monkeypatch.setattr("os.environ", {"JAX_PLATFORMS": "cpu"})
    monkeypatch.setattr("platform.machine", lambda: "x86_64")
    monkeypatch.setattr(xla_flags, "_jaxlib_version", lambda: version)
    xla_flags.shorten_compilation()
    assert ("XLA_FLAGS" in os.environ) == is_given


def test_gloo_keeps_its_own_address_where_jax_does_not_let_it_be_set(monkeypatch):
    def with_hostname(client, hostname=None):
        return hostname

    for function, expected in ((with_hostname, "192.0.2.1"), (lambda client: "its own", "its own")):
        bindings = SimpleNamespace(make_gloo_tcp_collectives=function)
        monkeypatch.setitem(sys.modules, "made_up_bindings", bindings)
        monkeypatch.setattr(cluster, "_GLOO_BINDINGS", "made_up_bindings")
        with cluster._gloo_at("192.0.2.1"):
            assert bindings.make_gloo_tcp_collectives(client=None) == expected
        assert bindings.make_gloo_tcp_collectives is function
    monkeypatch.setattr(cluster, "_GLOO_BINDINGS", "no_such_module")
    with cluster._gloo_at("192.0.2.1"):
        pass


def test_sobols_numbers_are_the_same_without_scipys_private_table(monkeypatch):
    expected = sobol.direction_numbers(260)
    monkeypatch.setattr(sobol, "_SCIPY_TABLE", "gone.npz")
    np.testing.assert_array_equal(sobol.direction_numbers(260), expected)


@pytest.fixture
def cache(tmp_path):
    """JAX's cache folder, with files of the user's. Returns the function that compiles a program into it."""
    names = ("jax_compilation_cache_dir", "jax_enable_compilation_cache")
    earlier = {name: jax.config.values[name] for name in names}
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    (tmp_path / "dgpe-programs").mkdir()
    for name in ("dgpe-notes.txt", f"dgpe-{'a' * 64}", "dgpe-programs/dgpe-mine"):
        (tmp_path / name).write_bytes(b"x" * 10**5)

    def compile_(number):
        program = compile_later(jax.jit(lambda x: x + number), np.ones(3), identity=(str(tmp_path), number)).result()
        assert program(np.ones(3))[0] == 1 + number
        return {path.name for path in (tmp_path / "dgpe-programs").iterdir()} - {"dgpe-mine"}

    yield compile_
    assert all((tmp_path / name).exists() for name in ("dgpe-notes.txt", f"dgpe-{'a' * 64}", "dgpe-programs/dgpe-mine"))
    for name, value in earlier.items():
        jax.config.update(name, value)


def test_the_cache_evicts_only_its_own_programs(cache, tmp_path, monkeypatch):
    (first,) = cache(1)
    os.utime(tmp_path / "dgpe-programs" / first, (0, 0))
    monkeypatch.setattr(programs, "_MOST_BYTES", 1.5 * (tmp_path / "dgpe-programs" / first).stat().st_size)
    (second,) = cache(2)
    assert second != first


def test_a_failed_write_leaves_no_temporary(cache, monkeypatch):
    def half_written(path, content):
        path.touch()
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("pathlib.Path.write_bytes", half_written)
    assert not cache(3)


def test_the_cache_can_be_switched_off(cache):
    jax.config.update("jax_enable_compilation_cache", False)
    assert not cache(4)


def test_without_jaxs_private_settings_no_program_is_stored_that_could_lack_its_code(cache, monkeypatch):
    monkeypatch.setattr(programs, "_JAX_SETTINGS", "no_such_module")
    assert not cache(5)


@pytest.mark.parametrize("has_plugin", [False, True])
def test_a_card_counts_only_if_jax_can_use_it(tmp_path, monkeypatch, has_plugin):
    def one_card(count):
        count._obj.value = 1

    driver = SimpleNamespace(
        cuDeviceGetCount=one_card,
        **dict.fromkeys(("cuInit", "cuDeviceGet", "cuDeviceGetUuid", "cuDeviceGetName"), lambda *_: 0),
    )
    monkeypatch.setattr("ctypes.CDLL", lambda _: driver)
    monkeypatch.delenv("JAX_PLATFORMS")
    monkeypatch.delitem(sys.modules, "jax")
    if has_plugin:
        (tmp_path / "jax_plugins").mkdir()
        (tmp_path / "jax_plugins" / "xla_cuda12.py").touch()
        monkeypatch.syspath_prepend(tmp_path)
    views = [gpus.View("node", gpus.visible_gpus())] * 2
    if has_plugin:
        with pytest.raises(InputError, match="no GPU of its own"):
            gpus.share_out(views)
    else:
        assert gpus.share_out(views) == ([[], []], [])


@pytest.mark.parametrize(
    ("variables", "megabytes"),
    [
        ({"SLURM_MEM_PER_CPU": "100", "SLURM_CPUS_ON_NODE": "3"}, 300),
        ({"SLURM_MEM_PER_CPU": "100", "SLURM_JOB_CPUS_PER_NODE": "4(x2)"}, 400),
        ({"SLURM_MEM_PER_GPU": "100", "SLURM_GPUS_ON_NODE": "2"}, 200),
        ({"SLURM_MEM_PER_NODE": "150"}, 150),
    ],
)
def test_the_memory_is_what_slurm_gives(monkeypatch, variables, megabytes):
    monkeypatch.setattr("os.environ", variables)
    assert memory.host_memory() == megabytes * 2**20


@pytest.mark.parametrize(
    ("membership", "mount", "name"),
    [
        ("0::/job/step", "cgroup2 cgroup2 rw", "memory.max"),
        ("4:memory:/job/step", "cgroup cgroup rw,memory", "memory.limit_in_bytes"),
    ],
)
def test_a_grid_beyond_the_limit_of_an_outer_cgroup_is_refused(tmp_path, monkeypatch, membership, mount, name):
    (tmp_path / "cgroup").write_text(f"7:cpu:/\n{membership}\n")
    (tmp_path / "mountinfo").write_text(f"30 25 0:26 / {tmp_path}/groups rw shared:4 - {mount}\n")
    (tmp_path / "groups" / "job" / "step").mkdir(parents=True)
    (tmp_path / "groups" / "job" / "step" / name).write_text("max\n")
    (tmp_path / "groups" / "job" / name).write_text(f"{2**27}\n")
    monkeypatch.setattr(memory, "_PROCESS_FILES", tmp_path)
    assert memory.host_memory() == 2**27
    lattice = {"dimension": 3, "beta": 1, "potential": "sin(9*x) + sin(9*y) + sin(9*z)", "domain": [-10, 10]}
    with pytest.raises(InputError, match="Ask the scheduler for more memory"):
        dgpe.refine({"problem": lattice})


KEEPING_PROGRAM = """
import numpy, psutil
from dgpe.parallel.process import memory

def print_resident_arrays():
    print(round((psutil.Process().memory_info().rss - before) / 2**27))

before = psutil.Process().memory_info().rss
for of_any_size in (False, True):
    memory.keep_freed_memory(of_any_size)
    numpy.ones(2**24)
    print_resident_arrays()
memory.return_freed_memory()
print_resident_arrays()
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="The options are glibc's.")
def test_a_large_array_is_kept_on_request_and_returned_on_request():
    assert shell(sys.executable, "-c", KEEPING_PROGRAM).stdout.split() == ["0", "1", "0"]


def test_the_cache_of_programs_knows_every_source_of_the_package(monkeypatch):
    read = []
    monkeypatch.setattr(Path, "read_bytes", lambda path: read.append(path) or b"")
    programs.installation_digest.__wrapped__()
    assert set(read) == set(Path(dgpe.__file__).parent.rglob("*.py"))
