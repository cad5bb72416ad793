"""The operator layer: the Hessian against known spectra, and all three operators inside JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dgpe
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.space import Space
from dgpe.grid.equation import Equation
from dgpe.grid.operators import apply_hamiltonian, energy, hessian_product, linearise
from dgpe.runs.identity.request import Request
from tests.model.test_terms import PROBLEMS, random_field


def bogoliubov_frequencies(equation, psi):
    """The positive eigenvalues of −i(A − μ), from a dense matrix over the real and imaginary parts of δψ."""
    at = linearise(equation, psi)
    mu = np.vdot(psi, apply_hamiltonian(equation, psi)).real / np.vdot(psi, psi).real
    changes = np.concatenate([np.eye(psi.size), 1j * np.eye(psi.size)]).reshape(-1, *psi.shape)
    rates = np.array([(-1j * (hessian_product(equation, at, change) - mu * change)).ravel() for change in changes])
    eigenvalues = np.linalg.eigvals(np.hstack([rates.real, rates.imag]))
    return np.sort(eigenvalues.imag[eigenvalues.imag > 1e-2]), eigenvalues.real.max()


def ground_state(settings, shape):
    problem = Request.read({"problem": settings}).problem
    basis = Basis(problem.domain, shape)
    psi = dgpe.refine({"problem": settings, "refine": {"tolerance": 1e-12}})._state.on_mesh(
        [a.points for a in basis.axes]
    )
    return Equation.tabulate(problem, Space(basis)), psi


def test_a_uniform_mixture_has_both_of_bogoliubovs_branches():
    """ω² = ε(ε + 2n(g ± g₁₂)) with ε = k²/2, for complex changes of a real state."""
    ring = {"dimension": 1, "beta": [[30, 10], [10, 30]], "potential": "0", "domain": [0, 4], "boundary": "periodic"}
    problem = Request.read({"problem": ring}).problem
    equation = Equation.tabulate(problem, Space(Basis(problem.domain, [21])))
    kinetic = (2 * np.pi / 4 * np.repeat(np.arange(1, 11), 2)) ** 2 / 2
    expected = np.sqrt([kinetic * (kinetic + 2 * (30 + sign * 10) / 8) for sign in (1, -1)])
    found = bogoliubov_frequencies(equation, np.full((2, 21), 8**-0.5))[0]
    np.testing.assert_allclose(found, np.sort(expected.ravel()), rtol=1e-10)


def test_a_harmonic_trap_has_kohns_mode_and_a_plane_its_breathing_mode():
    """Both hold for any interaction: ω, twice, and 2ω (Pitaevskii and Rosch)."""
    trap = {"dimension": 2, "beta": 5, "potential": "r^2/2", "domain": [-5.2, 5.2]}
    found = bogoliubov_frequencies(*ground_state(trap, [23, 23]))[0]
    assert found[:2] == pytest.approx([1, 1], abs=1e-4) and np.abs(found - 2).min() < 1e-4


def test_the_hessian_reaches_outside_the_symmetry_of_the_state():
    """Without interaction, the first odd state of an oscillator has the even ground state below it, by ω."""
    equation, psi = ground_state(
        {"dimension": 1, "beta": 0, "potential": "x^2/2", "domain": [-8, 8], "odd": ["x"]}, [63]
    )
    even = np.exp(-(equation.space.axes[0].points ** 2) / 2)[None]
    np.testing.assert_allclose(hessian_product(equation, linearise(equation, psi), even) - 1.5 * even, -even, atol=1e-9)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("settings", PROBLEMS, ids=range(len(PROBLEMS)))
def test_jax_differentiates_the_energy_into_the_other_two_operators(settings):
    problem = Request.read({"problem": settings}).problem
    basis, random = Basis(problem.domain, [13, 11, 9][: problem.dimension]), np.random.default_rng(0)
    on_host, in_jax = (Equation.tabulate(problem, Space(basis, xp)) for xp in (np, jnp))
    psi, change = random_field(problem, basis, random), random_field(problem, basis, random)

    @jax.jit
    def operators(numbers, psi, change):
        equation = in_jax.with_numbers(numbers)
        by_autodiff = jax.jvp(jax.grad(lambda psi: energy(equation, psi)), (psi,), (change,))
        written_out = apply_hamiltonian(equation, psi), hessian_product(equation, linearise(equation, psi), change)
        return [jnp.conj(part) / (2 * basis.cell) for part in by_autodiff], written_out

    expected = apply_hamiltonian(on_host, psi), hessian_product(on_host, linearise(on_host, psi), change)
    for found in operators(on_host.numbers, psi, change):
        for part, on_numpy in zip(found, expected):
            np.testing.assert_allclose(part, on_numpy, atol=1e-11 * np.abs(on_numpy).max())


@pytest.mark.usefixtures("x64")
def test_a_loop_of_them_compiles_and_can_be_differentiated_by_the_numbers():
    """At the ground state, dE/dβ = ½∫ρ² (Hellmann and Feynman)."""
    settings = {"dimension": 1, "beta": 8, "potential": "x^2/2", "domain": [-7, 7]}
    problem = Request.read({"problem": settings}).problem
    basis = Basis(problem.domain, [47])
    equation = Equation.tabulate(problem, Space(basis, jnp))

    def relaxed_energy(numbers):
        def step(_, psi):
            psi = psi - 0.02 * apply_hamiltonian(equation.with_numbers(numbers), psi)
            return psi / jnp.sqrt(jnp.vdot(psi, psi) * basis.cell)

        start = jnp.exp(-(basis.axes[0].points ** 2) / 4)[None]
        return energy(equation.with_numbers(numbers), jax.lax.fori_loop(0, 1000, step, start))

    value, slopes = jax.jit(jax.value_and_grad(relaxed_energy))(equation.numbers)
    exact = dgpe.refine({"problem": settings})
    assert value == pytest.approx(exact.energy.value, rel=1e-8)
    assert sum(term["beta"].item() for term in slopes.terms if "beta" in term) == pytest.approx(
        exact.interaction.value / 8, rel=1e-5
    )
