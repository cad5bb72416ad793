"""The first state of a run: the survey of the potential, the ansatz that suits it, and the fit to a guess."""
