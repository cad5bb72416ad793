"""How well a grid resolves a state, which grid comes next, and the error bars that follow from two."""
