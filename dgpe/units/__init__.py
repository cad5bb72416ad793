"""Quantities with units, the laboratory's apparatus, and their translation to the solver's units."""
