"""The spectral engine, for up to four dimensions.

`equation` and `operators` give the energy, Hψ and the Hessian product on one grid, and `core` the pure functions that
are built on those. `ground_state`, `modes` and `evolution` are the drivers, which choose grids and steps.
"""
