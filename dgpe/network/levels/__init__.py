"""Excited states on the network: each is the ground state's envelope times a signed factor, and all train together.

`ansatz.factors` has those functions, `block` their matrices, `steps` one iteration, and `engine` the course of a run.
"""
