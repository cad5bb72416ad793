"""Projection pursuit: the coordinates on which log ψ depends, and a first function of each, found before training.

A narrow network learns slowly what is a sum of many simple parts. Here those parts are added a few at a time, and
fitted by Gauss-Newton steps on the equation's residual. Only values of V are needed, not its formula.
"""
