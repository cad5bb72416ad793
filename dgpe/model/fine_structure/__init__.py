"""What a function that the user gave does between the points of a grid, or between the times of its steps.

`search` finds the places where it varies quickly, once and without any grid. `misfit` then tells how much of it a given
spacing would miss there. The engines weigh that by the density, and refine until it no longer matters.
"""
