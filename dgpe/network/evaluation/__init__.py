"""Evaluation: the measurement of a trained network, its error bars, and the checks that it can be trusted."""
