"""Locally optimal block preconditioned conjugate gradients (LOBPCG), for the modes or for M's own eigenvectors.

Each step chooses the best vectors from the span of the present ones, their preconditioned residuals, and their last
changes. See Knyazev, "Toward the Optimal Preconditioned Eigensolver".
"""

from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from dgpe.arrays import Array
from dgpe.grid.equation import Equation
from dgpe.grid.modes import blocks
from dgpe.grid.modes.background import Background, apply_operator, precondition
from dgpe.grid.modes.ritz import MIRROR_SIGNS, Projection, Ritz, lowest_curvatures, lowest_modes
from dgpe.grid.solvers.blocks import each
from dgpe.parallel.ranks import on_leader

_REFRESH_EVERY = 24  # steps, after which the products are made anew, which removes the round-off in them

Pair = tuple[Array, Array]  # a block, and M times it


def _with_images(equation: Equation, background: Background, forbidden: Array, block: Array) -> tuple[Pair, None]:
    block = blocks.without(equation, forbidden, block)
    wanted = equation.space.xp.ones(blocks.count_of(equation, block), bool)
    return (block, each(equation, partial(apply_operator, equation, background), block, wanted)), None


def _corrections(
    equation: Equation, background: Background, forbidden: Array, pair: Pair, signs: Array, rates: Array, wanted: Array
) -> tuple[Pair, Array]:
    """Return the preconditioned residuals of the vectors that are wanted, and their overlaps with the residuals."""
    space = equation.space
    residuals = blocks.residuals(equation, *pair, signs, rates)
    residuals = blocks.without(equation, forbidden, residuals)
    corrections = each(equation, partial(precondition, equation, background), residuals, wanted)
    decrements = space.total(space.real_dots(residuals, corrections).reshape(len(wanted), -1).sum(axis=1))
    del residuals
    corrections = blocks.without(equation, forbidden, corrections)
    images = each(equation, partial(apply_operator, equation, background), corrections, wanted)
    return (corrections, images), decrements


def _project(equation: Equation, pairs: tuple[Pair, ...], with_mirrors: bool = False) -> tuple[None, Array]:
    """Return a `Projection` on all vectors or, `with_mirrors`, that between their mirror images and them."""
    xp = equation.space.xp
    overlaps = blocks.mirror_overlaps if with_mirrors else blocks.half_overlaps
    indices = range(len(pairs))
    parts = {}
    for i, k in combinations_with_replacement(indices, 2):
        of_u, of_v = overlaps(equation, pairs[i][0], pairs[k][0])
        parts[i, k] = xp.stack([of_u + of_v, of_u - of_v, overlaps(equation, pairs[i][0], pairs[k][1]).sum(axis=0)])
        parts[k, i] = (MIRROR_SIGNS * parts[i, k] if with_mirrors else xp.conj(parts[i, k])).swapaxes(1, 2)
    return None, equation.space.total(xp.block([[parts[i, k] for k in indices] for i in indices]))


def _project_on_mirrors(equation: Equation, pairs: tuple[Pair, ...]) -> tuple[None, Array]:
    return _project(equation, pairs, with_mirrors=True)


def _recombine(
    equation: Equation, pairs: tuple[Pair, ...], of_old: tuple[Array, ...], of_others: tuple[Array, ...]
) -> tuple[tuple[Pair, Pair], None]:
    """Return the new vectors, and the part of them that does not come from the old ones."""
    vectors = []
    changes = []
    for old, *others in zip(*pairs):
        changes.append(blocks.combination(equation, tuple(others), of_others)[0])
        vectors.append(blocks.combination(equation, (old,), of_old)[0])
        vectors[-1] += changes[-1]
    return ((vectors[0], vectors[1]), (changes[0], changes[1])), None


class BlockSolver:
    """Improves a block of vectors, which stay orthogonal to those that are `forbidden`.

    Args:
        has_sigma: Whether the modes are sought, and not the eigenvectors of M.
        ordinary: The number of vectors to keep besides the anomalous ones. It may be raised between steps.
        uncertainty: The size of the error that M has from the state's, in units of energy.
    """

    def __init__(
        self,
        equation: Equation,
        background: Background,
        forbidden: Array,
        block: Array,
        has_sigma: bool,
        ordinary: int,
        uncertainty: float,
    ) -> None:
        self.equation = equation
        self.background = background
        self.forbidden = forbidden
        self.has_sigma = has_sigma
        self.ordinary = ordinary
        self.uncertainty = uncertainty
        self.steps = 0
        self._changes: tuple[Pair, ...] = ()
        first = equation.run(_with_images, background, forbidden, block)[0]
        self.ritz = self._choose((first,))
        coefficients = self._by_block((first,))
        vectors, images = (equation.run(blocks.combination, (part,), coefficients)[0] for part in first)
        self.pair: Pair = (vectors, images)
        # An estimate of each value's error, as it was when its vector was last corrected.
        self.errors = np.full(len(self.ritz.values), np.inf)
        self.are_errors_current = False

    def _choose(self, pairs: tuple[Pair, ...]) -> Ritz:
        matrices = np.asarray(self.equation.run(_project, pairs)[1])
        if not self.has_sigma:
            return on_leader(lambda: lowest_curvatures(Projection(*matrices), self.ordinary))
        ritz = on_leader(lambda: lowest_modes(Projection(*matrices), self.ordinary, self.uncertainty))
        if ritz.is_definite:
            return ritz
        # An anomalous mode converges only if it is kept apart from the modes of both signs that lie around it.
        crossed = np.asarray(self.equation.run(_project_on_mirrors, pairs)[1])
        doubled = np.block([[matrices, crossed.conj().swapaxes(1, 2)], [crossed, MIRROR_SIGNS * matrices.conj()]])
        return on_leader(lambda: lowest_modes(Projection(*doubled), self.ordinary, self.uncertainty))

    def _by_block(self, pairs: tuple[Pair, ...]) -> tuple[np.ndarray, ...]:
        """Split the chosen coefficients into those of each block, and then any of each one's mirror image."""
        coefficients = self.ritz.coefficients
        return tuple(np.split(coefficients, len(coefficients) // blocks.count_of(self.equation, pairs[0][0])))

    def forget_changes(self) -> None:
        """Free the two blocks that only a further step would use."""
        self._changes = ()

    def step(self, wanted: np.ndarray) -> None:
        """Correct the vectors that are wanted, and choose the best from all that are at hand."""
        run = self.equation.run
        old = self.ritz
        signs = blocks.SIGMA if self.has_sigma else blocks.IDENTITY
        corrections, decrements = run(
            _corrections, self.background, self.forbidden, self.pair, signs, old.rates, wanted
        )
        pairs = (self.pair, corrections, *self._changes)
        self.ritz = self._choose(pairs)
        coefficients = self._by_block(pairs)
        of_others = tuple(part for index, part in enumerate(coefficients) if index % len(pairs))
        self.pair, changes = run(_recombine, pairs, coefficients[:: len(pairs)], of_others)[0]
        del pairs, corrections
        self._changes = (changes,)
        self.steps += 1
        if self.steps % _REFRESH_EVERY == 0:
            self.pair = run(_with_images, self.background, self.forbidden, self.pair[0])[0]

        is_same_block = (self.ritz.anomalous, len(self.ritz.values)) == (old.anomalous, len(old.values))
        self.are_errors_current = is_same_block and bool(wanted.all())
        if is_same_block:
            moves = np.abs(np.abs(self.ritz.values) - np.abs(old.values))
            measured = on_leader(lambda: old.conditions * np.asarray(decrements))
            self.errors = np.maximum(np.where(wanted, measured, self.errors), moves)
        else:
            self.errors = np.full(len(self.ritz.values), np.inf)
