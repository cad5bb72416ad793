"""From `[problem]` and `[evolution.changes]` to a checked schedule."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from dgpe.config.schema import ProblemSettings
from dgpe.errors import InputError
from dgpe.formulas.expressions import TIME_AXIS, substituted, times
from dgpe.formulas.parser import Formula
from dgpe.model import piecewise
from dgpe.model.piecewise import TimeFunction
from dgpe.model.problem import Problem
from dgpe.model.schedule import ChangingKernel, Schedule, Slot
from dgpe.model.terms.base import Term, TermInputs
from dgpe.reading.build import read_terms
from dgpe.reading.changes import KEY, Changes, Control, Setting
from dgpe.reading.checks import check_terms
from dgpe.reading.signals import check_finite, parts_in_time, smooth_pieces
from dgpe.reading.snapshots import MASSES, STIFFNESSES, NumberName, Snapshots
from dgpe.reading.sources import Source
from dgpe.units.quantities import angular_frequency

_NUMBERS_SHARE = 1e-10  # to which the numbers of the terms are interpolated
_KERNEL_SHARE = 1e-8  # to which a kernel is a combination of others
_MOST_KERNELS = 24
_MOST_SAMPLES = 48  # of the times at which a number is compared, to see whether it changes
_CHECKED_TIMES = 8
_REFERENCE = 0.618  # of the duration: a time at which no number is likely to vanish by chance
_NO_POTENTIAL = Source(Formula(0.0))

# Gives some values of a term's kernel, from which its change in time can be told.
KernelProbe = Callable[[Term], np.ndarray]


def read_schedule(
    settings: ProblemSettings,
    first: Problem,
    given: Mapping[str, Setting],
    duration: float,
    folder: Path,
    probe: KernelProbe,
) -> Schedule:
    """Check the changes at all times up to the `duration`. The box and the units stay those of the `first` problem."""
    changes = Changes.read(settings, given, first.units)
    snapshots = Snapshots(changes, first, folder)
    check_finite([*changes.parameters.values(), *changes.controls], duration, first.units.time)
    reference = _REFERENCE * duration
    with snapshots.explaining(reference):
        inputs = snapshots.inputs(reference, keeps_parameters=True)
        sources = snapshots.sources(inputs)
        terms = read_terms(inputs)
    _check_atoms(inputs, first)
    potentials = _changing_potentials(sources, inputs)
    formulas = [*potentials, *(profile for term in terms for profile in term.profiles)]
    parts = parts_in_time(formulas, changes, reference)
    signals = [*changes.controls, *parts.values()]
    if any(term.is_nonlocal for term in terms):
        signals += changes.parameters.values()
    layout = _Layout(list(parts.values()), smooth_pieces(signals, duration, first.units.time))
    for time in (0.0, *layout.samples[:: max(1, len(layout.samples) // _CHECKED_TIMES)], duration):
        problem = snapshots.problem(time)
        with snapshots.explaining(time):
            check_terms(problem)

    slots = _changing_numbers(snapshots, reference, layout) if changes.controls else {}
    kernels = _changing_kernels(snapshots, probe, layout)
    warnings = (*changes.warnings, *_doubts(snapshots, given, duration))
    if STIFFNESSES in slots and (laboratory := inputs.units.laboratory):
        untrapped = replace(laboratory, trap=0 * laboratory.trap)
        inputs = inputs._replace(units=replace(inputs.units, laboratory=untrapped))
    steady = snapshots.problem_of(inputs, [_NO_POTENTIAL if _changes(source) else source for source in sources])
    return Schedule(
        duration=duration,
        problem=steady,
        at=snapshots.problem,
        rows=layout.rows,
        stops=layout.edges[1:],
        parts=tuple(parts),
        potentials=potentials,
        term_numbers=tuple({key: slot for (name, key), slot in slots.items() if name == one.name} for one in terms),
        kernels=kernels,
        stiffnesses=slots.get(STIFFNESSES),
        masses=slots.get(MASSES),
        warnings=warnings,
    )


def _check_atoms(inputs: TermInputs, first: Problem) -> None:
    now, at_first = (one.shares if one else None for one in (inputs.units.laboratory, first.laboratory))
    if now is not None and (at_first is None or not np.allclose(now, at_first)):
        raise InputError(f"{KEY}.atoms: the populations follow from the motion. Change only the number of all.")


def _doubts(snapshots: Snapshots, given: Mapping[str, Setting], duration: float) -> list[str]:
    settings = snapshots.changes.settings_at(duration)
    frequencies = np.atleast_2d(settings.trap_frequencies or [])[:, settings.dimension :]
    laboratory = snapshots.first.laboratory
    is_changed = "trap_frequencies" in given and laboratory is not None and laboratory.frozen.any()
    if is_changed and any(angular_frequency(text, KEY) == 0 for text in frequencies.flat):
        return [f"{KEY}.trap_frequencies: the tight axes stay frozen as they were. To release them, use dimension = 3."]
    return []


def _changes(source: Source) -> bool:
    return source.formula is not None and TIME_AXIS in source.formula.axes


def _changing_potentials(sources: list[Source], inputs: TermInputs) -> tuple[Formula, ...]:
    """Return the potentials that have parameters, in the solver's units, with 0 in the place of the others."""
    if not any(map(_changes, sources)):
        return ()
    units = inputs.units
    coordinates = [times(1 / units.length, ("axis", axis)) for axis in range(inputs.settings.dimension)]
    trees = [source.formula.tree if source.formula and _changes(source) else 0.0 for source in sources]
    return tuple(Formula(times(units.energy, substituted(tree, coordinates, len(coordinates)))) for tree in trees)


class _Layout:
    """Hands out the places in a row, and keeps the functions that fill them."""

    def __init__(self, controls: list[Control], edges: np.ndarray) -> None:
        """A row begins with the values of these controls."""
        self.controls = controls
        self.length = len(controls)
        self.edges = edges
        self.functions: list[TimeFunction] = []
        # Each number is nearly a polynomial on each piece, so a few times in each show whether it changes.
        samples = (edges[:-1, None] + np.diff(edges)[:, None] * [0.113, 0.541, 0.887]).ravel()
        self.samples = samples[np.unique(np.linspace(0, len(samples) - 1, _MOST_SAMPLES).astype(int))]

    def rows(self, at: np.ndarray) -> np.ndarray:
        columns = [control.at(at) for control in self.controls] + [function(at) for function in self.functions]
        return np.column_stack([np.zeros((len(at), 0)), *columns])

    def slot(self, shape: tuple[int, ...]) -> Slot:
        slot = Slot(self.length, shape)
        self.length += int(np.prod(shape))
        return slot

    def interpolated(self, at_one_time: Callable[[float], np.ndarray]) -> piecewise.Piecewise:
        """Approximate a function that is too slow to be called in every step."""
        return piecewise.fit(lambda at: np.array(list(map(at_one_time, at))), self.edges, _NUMBERS_SHARE, self.samples)


def _changing_numbers(snapshots: Snapshots, reference: float, layout: _Layout) -> dict[NumberName, Slot]:
    expected = snapshots.numbers(reference)

    def numbers(time: float) -> dict[NumberName, np.ndarray]:
        found = snapshots.numbers(time)
        for key in found | expected:
            if key not in found or key not in expected or found[key].shape != expected[key].shape:
                raise InputError(
                    f"With [{KEY}], the term '{key[0]}' changes its form in time, as it does if it vanishes or if its "
                    "components become alike. Keep its numbers slightly off those values."
                )
        return found

    def flattened(time: float) -> np.ndarray:
        found = numbers(time)
        return np.concatenate([found[key].ravel() for key in changing])

    sampled = list(map(numbers, layout.samples))
    changing = [key for key, value in expected.items() if any((one[key] != value).any() for one in sampled)]
    if changing:
        layout.functions.append(layout.interpolated(flattened).at)
    return {key: layout.slot(expected[key].shape) for key in changing}


def _changing_kernels(snapshots: Snapshots, probe: KernelProbe, layout: _Layout) -> dict[str, ChangingKernel]:
    @cache
    def terms(time: float) -> dict[str, Term]:
        return {term.name: term for term in snapshots.problem(time).terms if term.is_nonlocal}

    kernels = {}
    for name, first in terms(layout.samples[0]).items():
        values = probe(first)
        if any(not np.array_equal(values, probe(terms(time)[name])) for time in layout.samples[1:]):
            kernels[name] = _as_combination(lambda time, name=name: terms(time)[name], probe, layout)  # type: ignore[misc]
    return kernels


def _as_combination(term_at: Callable[[float], Term], probe: KernelProbe, layout: _Layout) -> ChangingKernel:
    """Choose a few times whose kernels span all others, and fit their weights. Dipoles that turn need six at most."""
    from scipy.linalg import qr, solve_triangular

    candidates = np.union1d(layout.samples, np.linspace(0, layout.edges[-1], 2 * _MOST_KERNELS)[1:-1])
    values = np.transpose([probe(term_at(time)) for time in candidates])
    directions, triangle, order = qr(values, mode="economic", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > _KERNEL_SHARE * abs(triangle[0, 0])).sum())
    if rank > _MOST_KERNELS:
        raise InputError(
            f"With [{KEY}], the kernel of the term '{term_at(candidates[0]).name}' takes too many shapes. Let it "
            "change more smoothly, or over a smaller range."
        )
    overlaps = layout.interpolated(lambda time: probe(term_at(time)) @ directions[:, :rank])
    layout.functions.append(lambda at: solve_triangular(triangle[:rank, :rank], overlaps.at(at).T).T)
    return ChangingKernel(tuple(map(term_at, candidates[order[:rank]])), layout.slot((rank,)))
