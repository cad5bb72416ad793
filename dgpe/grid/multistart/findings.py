"""The minima that a search over starts has found: which are distinct, which could be the lowest, and when to stop."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from dgpe.grid.ground_state.descent_state import DescentState, Outcome, SavedDescent
from dgpe.grid.multistart.signature import Signature

# The error bar of a minimum assumes that the grids converge regularly. Its bound also has this share of the change
# between its last two grids, which does not.
_SHARE_OF_CHANGE = 0.1


class StoppingRule(NamedTuple):
    """Numbers of starts."""

    if_all_agree: int  # after which a search with one minimum ends
    least: int  # of any other search
    most: int
    least_hits: int  # that must have reached the lowest minimum
    ample_hits: int  # after which it does not matter that others still find new minima


CHEAP_STARTS = StoppingRule(if_all_agree=8, least=16, most=60, least_hits=3, ample_hits=6)
COSTLY_STARTS = StoppingRule(if_all_agree=4, least=8, most=20, least_hits=2, ample_hits=3)


@dataclass
class Minimum:
    """One local minimum, as well as it is known so far."""

    signature: Signature
    error: float  # of its energy
    error_bound: float  # by which its true energy may differ, at the very most
    starts: int = 1  # that have led to it
    coarse_signatures: list[Signature] = field(default_factory=list)  # of it, on the search's coarse grids
    sizes: list[float] = field(default_factory=list)  # its rms size along each axis
    is_self_bound: bool = False  # whether it holds itself together along the axes without a trap
    is_degenerate: bool = False  # whether starts have led to different states with its energy, such as mirror images
    is_polished: bool = False
    saved: SavedDescent | None = None  # kept only while this minimum could be the lowest

    @property
    def energy(self) -> float:
        """Its energy, on the finest grid that it has reached."""
        return self.signature.energy

    @classmethod
    def found_by(cls, saved: SavedDescent, is_self_bound: bool) -> "Minimum":
        """Describe the minimum at which a descent has ended."""
        measurement = saved.state.measurement
        assert measurement is not None
        signature = Signature.of(measurement, on_one_grid=False)
        change = abs(measurement.energy - saved.state.before.energy) if saved.state.before else 0.0
        return cls(
            signature=signature,
            error=measurement.energy_error,
            error_bound=signature.margin + _SHARE_OF_CHANGE * change,
            coarse_signatures=[saved.state.coarse_signature] if saved.state.coarse_signature else [],
            sizes=measurement.values["rms_size"].tolist(),
            is_self_bound=is_self_bound,
            saved=saved,
        )


@dataclass
class Findings:
    """The outcomes of the starts so far, which are entered in the order of their numbers."""

    starts: int = 0
    minima: list[Minimum] = field(default_factory=list)  # in the order in which they were found
    failures: dict[Outcome, int] = field(default_factory=dict)

    @property
    def coarse_signatures(self) -> list[Signature]:
        """Those of all minima."""
        return [coarse_signature for minimum in self.minima for coarse_signature in minimum.coarse_signatures]

    def recognised(self, coarse_signature: Signature) -> Minimum | None:
        """Return the minimum that has looked like this on a coarse grid, if there is one."""
        return next((one for one in self.minima if any(map(coarse_signature.matches, one.coarse_signatures))), None)

    def add_failure(self, outcome: Outcome) -> None:
        """Note a descent that has found no state."""
        self.failures[outcome] = self.failures.get(outcome, 0) + 1

    def add_repeat(self, state: DescentState) -> bool:
        """Count a start whose minimum has been recognised before, and tell whether it is one.

        A rank that did not know of it may have refined it again. That is ignored, so that the number of ranks is too.
        """
        minimum = self.recognised(state.coarse_signature) if state.coarse_signature else None
        if minimum:
            minimum.starts += 1
        return minimum is not None

    def add(self, minimum: Minimum) -> None:
        """Enter a minimum that has its error bar. It may prove to be one of the others after all."""
        same = next((other for other in self.minima if other.signature.matches(minimum.signature)), None)
        if same is None:
            self.minima.append(minimum)
        else:
            same.starts += minimum.starts
            same.coarse_signatures += minimum.coarse_signatures
        self._release_hopeless()

    def replace_by_polished(self, rough: Minimum, polished: Minimum) -> None:
        """Put the outcome of a polish in the place of the minimum that it began at."""
        index = next(index for index, minimum in enumerate(self.minima) if minimum is rough)
        self.minima[index] = replace(
            polished,
            starts=rough.starts,
            coarse_signatures=rough.coarse_signatures,
            is_degenerate=rough.is_degenerate,
            is_polished=True,
        )
        self._release_hopeless()

    def discard(self, minimum: Minimum) -> None:
        """Forget a minimum that finer grids do not have."""
        self.minima = [other for other in self.minima if other is not minimum]

    def contenders(self) -> list[Minimum]:
        """List the minima that could be the lowest, lowest first."""
        ceiling = min((minimum.energy + minimum.error_bound for minimum in self.minima), default=0.0)
        close = [minimum for minimum in self.minima if minimum.energy - minimum.error_bound <= ceiling]
        return sorted(close, key=lambda minimum: minimum.energy)

    def _release_hopeless(self) -> None:
        """Keep the states of the contenders, and of the runner-up, in case a polish finds the lowest to be false."""
        kept = [*self.contenders(), *sorted(self.minima, key=lambda minimum: minimum.energy)[:2]]
        for minimum in self.minima:
            if not any(minimum is other for other in kept):
                minimum.saved = None

    def next_to_polish(self) -> Minimum | None:
        """Return the lowest contender that has not been polished yet."""
        return next((one for one in self.contenders() if one.saved and not one.is_polished), None)

    def winner(self) -> Minimum | None:
        """Return the lowest polished minimum. Of those whose bars overlap, it is the one that was found first."""
        polished = [minimum for minimum in self.minima if minimum.is_polished]
        ceiling = min((minimum.energy + minimum.error for minimum in polished), default=0.0)
        return next((minimum for minimum in polished if minimum.energy - minimum.error <= ceiling), None)

    def distinct(self) -> list[Minimum]:
        """List the minima, lowest first, as one wherever their energies cannot be told apart."""
        winner = self.winner()
        merged: list[Minimum] = []
        for minimum in sorted(self.minima, key=lambda minimum: (minimum is not winner, minimum.energy)):
            same = next((other for other in merged if other.signature.has_energy_of(minimum.signature)), None)
            if same:
                same.starts += minimum.starts
            else:
                merged.append(replace(minimum))
        return merged

    def is_complete(self, wanted: int | None, rule: StoppingRule) -> bool:
        """Tell whether the starts that are `wanted` are made or, without a number, whether more are unlikely to help.

        The lowest minimum must have come up again. And either it comes up often, or few starts still find anything
        new, which the share of the minima that were seen only once estimates (Good and Turing).
        """
        if wanted or self.starts >= rule.most:
            return self.starts >= (wanted or rule.most)
        minima = self.distinct()
        if not minima or (len(minima) == 1 and not self.failures):
            return self.starts >= rule.if_all_agree
        hits = minima[0].starts
        seen_once = sum(minimum.starts == 1 for minimum in minima)
        finds_little_new = seen_once <= self.starts / 8
        return self.starts >= rule.least and hits >= rule.least_hits and (hits >= rule.ample_hits or finds_little_new)
