"""Minimising the energy on one grid, and finding the Hessian's lowest mode there."""
