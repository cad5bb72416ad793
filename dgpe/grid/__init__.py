"""The spectral engine, for up to four dimensions.

From the bottom up:

- `axis`, `basis`, `space`, `sharded`, `cells` and `convolution` discretise the box;
- `equation` and `operators` give the energy, Hψ and the Hessian product on one grid;
- `minimiser` and `soft_mode` find a stationary state on that grid, and tell whether it is a minimum;
- `descent` takes one start through ever finer grids, as `refinement` advises from the `diagnostics`;
- `search` and `continuation` choose the starts, and `engine` runs them;
- `observables`, `bars` and `report` measure the outcome, and `records` and `stored` keep it.
"""
