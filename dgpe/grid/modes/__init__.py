"""Bogoliubov modes: the small oscillations of a stationary state, from products with its Hessian alone.

A change u·exp(−iωt) + v̄·exp(iω̄t) of ψ solves M(u, v) = ω σ(u, v), where M is the Hessian of the energy less the
chemical potentials, and σ changes the sign of v. Start at `engine`.
"""
