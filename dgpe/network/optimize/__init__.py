"""Gram operators, preconditioners, PCG and step control."""
