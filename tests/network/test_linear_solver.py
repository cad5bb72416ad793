from functools import partial

import jax
import numpy as np
import pytest

from dgpe.network.training import nystrom
from dgpe.network.training.diagnostics import hutchinson_error, lanczos_condition
from dgpe.network.training.pcg import pcg
from tests.support import call, call_on_mesh

pytestmark = pytest.mark.usefixtures("x64")
SIZE, RANK, DAMPING = 200, 50, 1e-6
RANDOM = np.random.default_rng(0)
ROTATION = np.linalg.qr(RANDOM.normal(size=(SIZE, SIZE)))[0]
SPECTRUM = 0.8 ** np.arange(SIZE)
GRAM = ROTATION * SPECTRUM @ ROTATION.T
DAMPED = GRAM + DAMPING * np.eye(SIZE)
RIGHT_SIDE, START = RANDOM.normal(size=(2, SIZE))


def sketched(matrix):
    empty = nystrom.Nystrom(np.zeros((RANK, SIZE), matrix.dtype), np.zeros(RANK, matrix.dtype))
    return call_on_mesh(lambda old: nystrom.sketch(np.zeros(2, np.uint32), lambda rows: rows @ matrix, old), empty)


def solved(precondition, right_side=RIGHT_SIDE, start=START):
    return call_on_mesh(
        lambda b, x: pcg(lambda v: GRAM @ v, DAMPING, b, x, precondition, 1e-11, 5000), right_side, start
    )


def test_pcg_matches_a_dense_solve_and_nystrom_shortens_it():
    plain, plain_count = solved(lambda v: v)
    quick, quick_count = solved(partial(nystrom.precondition, sketched(GRAM), DAMPING))
    exact = np.linalg.solve(DAMPED, RIGHT_SIDE)
    np.testing.assert_allclose([plain, quick], [exact, exact], atol=1e-7 * np.abs(exact).max())
    assert quick_count < plain_count / 5


def test_a_zero_right_side_gives_zero():
    solution, count = solved(lambda v: v, 0 * START, 0 * START)
    assert not solution.any() and count == 0


@pytest.mark.parametrize("rank", [3, SIZE])
def test_a_float32_sketch_stays_orthonormal_when_the_matrix_has_low_rank(rank):
    basis, values = sketched((ROTATION[:, :rank] * SPECTRUM[:rank] @ ROTATION[:, :rank].T).astype(np.float32))
    np.testing.assert_allclose(values[:3], SPECTRUM[:3], rtol=1e-3)
    np.testing.assert_allclose(basis @ basis.T, np.eye(RANK), atol=1e-5)


def test_diagnostics_match_dense_values():
    approximation, probes = sketched(GRAM), np.random.default_rng(1).normal(size=(8, SIZE))
    low_rank = approximation.basis.T * approximation.eigenvalues @ approximation.basis
    error = np.mean(np.linalg.norm(probes @ (GRAM - low_rank), axis=1) / np.linalg.norm(probes @ GRAM, axis=1))
    assert call(partial(hutchinson_error, lambda v: GRAM @ v), approximation, probes) == pytest.approx(error)
    precondition = partial(nystrom.precondition, approximation, DAMPING)
    values = np.linalg.eigvals(call(jax.vmap(precondition), DAMPED)).real
    estimate = call(lambda v: lanczos_condition(lambda v: DAMPED @ v, precondition, v, 60), START)
    assert estimate == pytest.approx(values.max() / values.min(), rel=0.02)
