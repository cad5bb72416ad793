"""The terms for simple states, from which the engines take their first guesses and their checks."""
