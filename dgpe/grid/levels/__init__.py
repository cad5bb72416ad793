"""`problem.level`: the lowest levels of a linear equation, and the state that one of them becomes with interactions.

A `LevelDescent` goes from grid to grid as that of a ground state does, under the same policy and with the same error
bars. Only its work on one grid is its own: `eigenvectors` for the levels, and Newton's method along the `branch`.
"""
