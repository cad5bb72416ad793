"""The error of each quantity on a grid: from its discretisation, the unfinished iteration, and a soft mode."""

from typing import Any

import numpy as np

from dgpe.model.report import EXTRAS

Values = dict[str, Any]

_TERMS = {"kinetic", "interaction", *EXTRAS} - {"angular_momentum"}
_ENERGIES = {"chemical_potential", "chemical_potentials", "potential"}


def difference(first: Values, second: Values) -> Values:
    with np.errstate(invalid="ignore"):
        return {name: np.nan_to_num(np.abs(np.subtract(first[name], second.get(name, 0)))) for name in first}


def remaining(level: dict[str, Any], before: dict[str, Any], rough: bool) -> tuple[float, float]:
    """The factor by which the error has fallen since the grid before; and the error left, over the change since.

    Errors fall as the tails do. For a rough V those depend on where a jump lies between two points, and the errors
    fall at best as the cube of the spacing. Where the cloud touches a wall, sums over points have an error of its
    fourth power, whatever the tails.
    """
    finer = np.max(np.divide(before["grid"]["shape"], level["grid"]["shape"]), initial=0.5)
    least = finer**3 if rough else min(finer, 0.9) ** 4 if level["touches"] else 1e-3
    ratio = float(np.clip(level["tail"] / max(before["tail"], 1e-300), min(least, 0.9), 0.9))
    return ratio, min(3 * ratio, 1) / (1 - ratio)


def error_bars(level: dict[str, Any], before: dict[str, Any] | None, rough: bool) -> Values:
    """`level` describes the last grid, and `before` the one before it."""
    values, scale, size = level["values"], level["scale"], level["size"]
    # The state is off by about √(size/curvature). An observable feels that in first order, and the energy in second.
    softness = scale / np.clip(level["curvature"] or scale, 3e-3 * scale, scale)
    relative = 0.4 * (size * softness / scale) ** 0.5 + 3 * level["beyond"] + 1e-14
    errors = {name: relative * (scale if name in _ENERGIES else np.abs(value)) for name, value in values.items()}
    # What is a small share of a whole moves only with the root of that share.
    errors |= {
        name: relative * (scale * min(abs(values[name]), scale)) ** 0.5 + 1e-14 * scale
        for name in _TERMS & values.keys()
    }
    if "populations" in values:
        errors["populations"] = (
            2 * relative * np.sqrt(np.abs(np.multiply(values["populations"], np.subtract(1, values["populations"]))))
            + 30 * relative**2
            + 1e-15
        )
    if "angular_momentum" in values:
        errors["angular_momentum"] += relative
    # A size weighs the cloud's thin edge, which the energy hardly feels; a peak feels short waves in first order.
    errors |= {name: 3 * errors[name] for name in ("mean_square_radius", "rms_size")}
    errors["peak_density"] += level["beyond"] ** 0.5 * values["peak_density"] / 5
    errors["energy"] = 2 * size * softness**0.5 + (2 * level["beyond"] + 1e-14) * scale + 1e-15 * abs(values["energy"])

    # Other states that were measured, with the share of their distance that remains: of the energy, and of the rest.
    others = [(other, 1.0, 1.0) for other in level["along_mode"]]
    if level["earlier"]:
        fall = size / level["earlier"]["size"]
        others.append((level["earlier"]["values"], min(3 * fall, 1), min(3 * fall**0.5, 1)))
    if before:
        share = remaining(level, before, rough)[1]
        others.append((before["values"], share, share))
    for other, of_energy, of_rest in others:
        for name, change in difference(values, other).items():
            errors[name] = errors[name] + (of_energy if name == "energy" else of_rest) * change
    return {name: np.asarray(error).tolist() for name, error in errors.items()}


def with_memory(level: dict[str, Any], before: dict[str, Any]) -> Values:
    """For a rough V one change can be small by chance, so no bar falls much faster than the errors do."""
    fall = 0.8 * remaining(level, before, True)[0]
    return {
        name: np.fmax(error, np.multiply(before["own_errors"][name], fall)).tolist()
        for name, error in level["own_errors"].items()
    }
