"""Motions with noise: the stochastic projected equation, and the truncated Wigner method.

A trajectory holds the `waves` up to a cutoff. Its random numbers depend only on the seed, its own number and the step.
So the devices take one batch after another, in any layout. Beside each trajectory runs a **coarse solution**, with the
same noise and steps of twice the length. Start at `engine`, and go on to `stepper`.
"""
