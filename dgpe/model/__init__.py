"""The equation to solve: domain, potentials, formulas and units. Imports JAX only for a user's function."""
