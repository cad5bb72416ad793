"""Markov chains, and the point sets that integrals are taken on."""
