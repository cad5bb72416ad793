"""The tally of a search over starts, and when it may end."""

from typing import Any

# With one minimum so far, and with several: the starts after which no more are needed. Then the most that are made.
_STARTS = {False: (8, 16, 60), True: (4, 8, 20)}


def empty_tally() -> dict[str, Any]:
    return {"starts": 0, "minima": [], "failures": {}}


def enter(tally: dict[str, Any], plan: dict[str, Any], margin: float) -> bool:
    """Count a finished descent. Returns whether it is the lowest so far, by more than the `margin` of its energy."""
    tally["starts"] += 1
    if plan["outcome"] not in ("minimum", "stalled", "saddle"):
        tally["failures"][plan["outcome"]] = tally["failures"].get(plan["outcome"], 0) + 1
        return False
    energy, minima = plan["now"][0], tally["minima"]
    same = min(minima, key=lambda one: abs(one["energy"] - energy), default=None)
    if same and abs(same["energy"] - energy) < margin + same["margin"]:
        same["starts"] += 1
        return False
    minima.append({"energy": energy, "starts": 1, "margin": margin})
    minima.sort(key=lambda one: one["energy"])
    return minima[0]["energy"] == energy


def is_complete(tally: dict[str, Any], wanted: int | None, costly: bool) -> bool:
    """Whether more starts are unlikely to find a lower minimum. A `costly` search settles for less.

    The lowest must have come up again. And either it comes up often, or few starts still find anything new, which
    the share of minima seen only once estimates (Good-Turing).
    """
    starts, minima, (alike, varied, most) = tally["starts"], tally["minima"], _STARTS[costly]
    if wanted or starts >= most:
        return starts >= (wanted or most)
    if len(minima) <= 1 and not (minima and tally["failures"]):
        return starts >= alike
    hits, once = minima[0]["starts"], sum(one["starts"] == 1 for one in minima)
    return starts >= varied and hits >= 3 - costly and (hits >= 6 - 3 * costly or once <= starts / 8)
