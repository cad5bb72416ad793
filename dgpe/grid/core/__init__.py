"""Five pure functions on a fixed grid, which know nothing of configs, refinement or files.

`numbers` makes the equation of some parameters, `stationary` solves it, `linear_solve` inverts its Hessian, `propagate`
carries a state through time, and `observe` measures one. On a `Space` with `jax.numpy` they can be composed, compiled
and differentiated. On any other they run inside a program, as the `operators` do.
"""
