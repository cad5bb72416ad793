"""Real time: i ∂ψ/∂t = δE/δψ̄, by a splitting method of fourth order, on grids and in boxes that follow the state.

Beside ψ runs a **coarse solution**, with longer steps and wrong energies for the shortest waves. The distance
between the two is the error bar, and it grows as any other error would. Start at `engine`,
and go on to `stretch`.
"""
