"""The density and the pair distribution of identical bosons, as a result holds them."""

from typing import NamedTuple

import numpy as np

from dgpe.store.result import Result


class Distributions(NamedTuple):
    """Each integrates to 1. The measured ones have their values and their error bars along a first axis."""

    lines: np.ndarray  # (d, side): the coordinates of the densities
    density: np.ndarray
    distances: np.ndarray
    pair_distribution: np.ndarray  # of the distance between two atoms
    uncorrelated: np.ndarray  # the same for two independent atoms of that density
    mean_field_density: np.ndarray | None = None

    @classmethod
    def of(cls, result: Result, length: float = 1.0) -> "Distributions | None":
        """Read them, if the result has any, in a unit in which the solver's unit of length is `length`."""
        stored = result.report.facts.get("distributions")
        if stored is None:
            return None
        d = len(stored["lines"])
        powers = {"lines": 1, "distances": 1, "density": -d, "mean_field_density": -d}
        return cls(**{name: np.array(values) * length ** powers.get(name, -1) for name, values in stored.items()})

    def by_name(self) -> dict[str, tuple[str, np.ndarray]]:
        """Name each array for a dataset, and say whether it is a function of the `place` or of the `distance`."""
        measured = {"density": "place", "pair_distribution": "distance", "uncorrelated": "distance"}
        arrays = {
            name + suffix: (kind, values)
            for name, kind in measured.items()
            for suffix, values in zip(("", "_error"), getattr(self, name))
        }
        if self.mean_field_density is not None:
            arrays["mean_field_density"] = ("place", self.mean_field_density)
        return arrays
