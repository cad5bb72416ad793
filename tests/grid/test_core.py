"""The pure functions on a fixed grid, and their derivatives."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dgpe.grid.core.linear_solve import expand, linear_solve
from dgpe.grid.core.numbers import numbers, tabulate
from dgpe.grid.core.observe import observe
from dgpe.grid.core.propagate import propagate
from dgpe.grid.core.stationary import stationary
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.sharded import ShardedSpace
from dgpe.grid.discretisation.space import Space
from dgpe.grid.measuring.moments import mean_square_radius
from dgpe.grid.measuring.observables import term_energies
from dgpe.grid.operators import apply_hamiltonian
from dgpe.parallel.devices.mesh import make_mesh
from dgpe.reading.family import Variants
from dgpe.runs.identity.request import Request

TRAP = {"dimension": 1, "beta": 3, "potential": "w^2*x^2/2", "constants": {"w": 1.1}, "domain": [-8, 8]}
PAIR = {"dimension": 2, "beta": [[3, 1], [1, 2]], "potential": "w^2*(x^2 + 1.3*y^2)/2", "rotation": 0.3}
PAIR |= {"constants": {"w": 1.1}, "domain": [-5, 5], "mixture": {"populations": [1, 2], "masses": [1, 1.2]}}
ATOMS = {"dimension": 1, "species": "Rb-87", "atoms": 100, "scattering_length": "100 a0", "domain": [-8, 8]}
ATOMS |= {"trap_frequencies": ["20 Hz", "1 kHz", "1 kHz"]}


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64():
        yield


def prepared(settings, keys, shape, make_space=Space):
    """Return a family's equation, and a Gaussian."""
    request = Request.read({"problem": settings})
    family = Variants(request.problem, Path()).family(request.config.problem, keys)
    basis = Basis(family.problem.domain, shape)
    gaussian = basis.tabulate(lambda x: np.exp(-(x**2).sum(axis=1) / 2.5)[None]).repeat(family.problem.components, 0)
    return tabulate(family, make_space(basis)), gaussian + (0j if family.problem.is_complex else 0)


def in_jax(basis):
    return Space(basis, jnp)


def size(equation, psi):
    return observe(equation, psi, [mean_square_radius])[0]


def differences(function, values):
    """Central differences of order four."""

    def slope(name):
        step = 1e-3 * values[name]
        at = [function(values | {name: values[name] + count * step}) for count in (-2, -1, 1, 2)]
        return np.dot([1, -8, 8, -1], at) / (12 * step)

    return {name: slope(name) for name in values}


@pytest.mark.parametrize(
    ("settings", "keys", "shape"),
    [
        (TRAP, ["constants.w", "beta"], [47]),
        (PAIR, ["constants.w", "beta.0.0", "rotation", "mixture.masses.1"], [15, 15]),
        (ATOMS, ["scattering_length", "trap_frequencies.0", "trap_frequencies.1", "atoms"], [47]),
    ],
)
def test_the_gradient_of_the_size_of_a_ground_state_matches_finite_differences(settings, keys, shape):
    def size_of_ground_state(make_space):
        equation, guess = prepared(settings, keys, shape, make_space)
        return lambda parameters: size(member := numbers(equation, parameters), stationary(member, guess))

    values = prepared(settings, keys, shape)[0].family.parameters
    expected = differences(size_of_ground_state(Space), values)
    assert jax.jit(jax.grad(size_of_ground_state(in_jax)))(values) == pytest.approx(expected, rel=1e-6)


def test_the_gradient_of_the_size_after_a_quench_matches_finite_differences():
    """The parameters shape both the first state and the motion, in which the trap shakes and β is doubled."""

    def size_after_quench(make_space):
        equation, guess = prepared(TRAP, ["constants.w", "beta"], [47], make_space)

        def of(parameters):
            def path(times):
                return {"constants.w": parameters["constants.w"] * (0.7 + times / 9), "beta": 2 * parameters["beta"]}

            first = numbers(equation, parameters)
            return size(first, propagate(equation, stationary(first, guess) + 0j, path, 0, 1, 20))

        return of

    values = {"constants.w": 1.1, "beta": 3.0}
    expected = differences(size_after_quench(Space), values)
    assert jax.jit(jax.grad(size_after_quench(in_jax)))(values) == pytest.approx(expected, rel=1e-6)


def test_the_first_two_derivatives_of_an_oscillator_are_those_of_its_formula():
    """⟨x²⟩ = 1/2w."""
    equation, guess = prepared(TRAP | {"beta": 0}, ["constants.w"], [47], in_jax)

    def size_of(w):
        member = numbers(equation, {"constants.w": w})
        return size(member, stationary(member, guess))

    slope, curvature = jax.jit(jax.value_and_grad(jax.grad(size_of)))(1.3)
    assert (slope, curvature) == pytest.approx((-0.5 / 1.3**2, 1 / 1.3**3), rel=1e-7)


def test_a_guess_with_nodes_leads_to_the_saddle_with_those_nodes():
    equation, gaussian = prepared(TRAP | {"beta": 0}, [], [47])
    member = numbers(equation, {})
    x = member.space.axes[0].points
    psi = stationary(member, gaussian * (2 * x**2 - 1))
    assert observe(member, psi, [term_energies])[0].sum() == pytest.approx(2.5 * 1.1, abs=1e-9)


def test_the_linear_solve_is_the_pseudoinverse_of_the_dense_hessian():
    """The state is no stationary one, and its Hessian has eigenvalues of both signs."""
    equation, _ = prepared(PAIR, [], [5, 5])
    member = numbers(equation, {})
    psi, mode, right_side = np.random.default_rng(0).normal(size=(3, 2, 5, 5, 2)) @ [0.1, 0.1j]
    expansion = expand(member, psi, [mode])

    def real(field):
        return np.ravel([field.real, field.imag])

    def shifted_action(field):
        return real(apply_hamiltonian(member, field) - expansion.multipliers[:, None, None] * field)

    units = [np.reshape(row[:50] + 1j * row[50:], psi.shape) for row in np.eye(100)]
    hessian = np.array([shifted_action(psi + 1e-5 * one) - shifted_action(psi - 1e-5 * one) for one in units]) / 2e-5
    alone = [psi * np.eye(2)[j][:, None, None] * phase for j in range(2) for phase in (1, 1j)]
    free = np.linalg.svd([real(field) for field in [*alone, mode]])[2][5:]
    reduced = free @ hessian @ free.T
    assert np.linalg.eigvalsh(reduced)[0] < 0 < np.linalg.eigvalsh(reduced)[-1]
    expected = free.T @ np.linalg.solve(reduced, free @ real(right_side))
    assert real(linear_solve(member, expansion, right_side)) == pytest.approx(expected, abs=1e-7)


def test_a_soliton_on_a_ring_is_found_once_its_shift_is_named_as_a_zero_mode():
    """Far from its images, E = −β²/24."""
    ring = {"dimension": 1, "beta": -4, "potential": "0", "domain": [-7, 7], "boundary": "periodic"}
    equation, gaussian = prepared(ring, [], [127])
    member = numbers(equation, {})
    psi = stationary(member, gaussian**3, lambda equation, psi: [equation.space.apply("first", psi, 0)])
    assert observe(member, psi, [term_energies])[0].sum() == pytest.approx(-16 / 24, abs=1e-8)


def test_a_solve_without_a_solution_gives_no_number():
    """In a uniform ideal gas on a ring, the wave with the opposite current costs nothing."""
    ring = {"dimension": 1, "beta": 0, "potential": "0", "domain": [0, "2*pi"], "boundary": "periodic"}
    member = numbers(prepared(ring, [], [9])[0], {})
    wave = np.exp(1j * member.space.axes[0].points)[None] / np.sqrt(2 * np.pi)
    assert np.isnan(linear_solve(member, expand(member, wave), wave.conj() + wave**2)).all()


def test_slabs_find_the_state_that_one_array_does():
    def program(equation, guess):
        member = numbers(equation, {"constants.w": 0.9})
        psi = stationary(member, guess)
        return psi, size(member, psi)

    whole, guess = prepared(PAIR, ["constants.w"], [15, 15])
    slabs, _ = prepared(PAIR, ["constants.w"], [15, 15], lambda basis: ShardedSpace(basis, make_mesh()))
    assert slabs.space.mesh.size > 1
    assert slabs.run(program, slabs.space.adopt(guess))[1] == pytest.approx(whole.run(program, guess)[1], rel=1e-10)
