"""The equation, in the solver's units."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dgpe.arrays import Array, ArrayLibrary, Potential, on_host
from dgpe.errors import InputError
from dgpe.formulas.expressions import PARAMETER_AXIS, without_radius
from dgpe.formulas.parser import Formula
from dgpe.model.approximations import bands, uniform
from dgpe.model.constraints import Constraints
from dgpe.model.dissipation import Dissipation
from dgpe.model.domain import Domain
from dgpe.model.fine_structure import search
from dgpe.model.potential.barrier import Barrier
from dgpe.model.potential.smoothness import Roughness, find_roughness
from dgpe.model.radial import RadialFunction
from dgpe.model.results.user_observables import UserObservable
from dgpe.model.terms.base import Term
from dgpe.units.laboratory import Laboratory
from dgpe.units.user import Units

_FINGERPRINT_POINTS = 256
_PROBES = 256


class Bosons(NamedTuple):
    """The identical atoms of a problem whose coordinates are those of all of them, atom by atom."""

    count: int  # type: ignore[assignment]
    mean_field: "Problem"  # of one atom, with all others in the same orbital
    contact: float  # g in g δ(xᵢ − xⱼ)
    potential: RadialFunction | None  # U

    @property
    def has_mean_field(self) -> bool:
        """Whether a state without correlations has a finite energy."""
        box = self.mean_field.domain
        return self.potential is None or self.potential.is_integrable_at_zero(float(box.lengths.min()))


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the sum of the terms over the domain, under the constraints."""

    domain: Domain
    given_potentials: tuple[Potential, ...]  # one for all components, or one for each
    terms: tuple[Term, ...]
    constraints: Constraints
    units: Units
    masses: np.ndarray  # (components,)
    beta: np.ndarray  # the contact interaction as the config gives it: (1, 1), or (components, components)
    projection: np.ndarray | None = None  # (k, d)
    continuous: bool = True  # whether V is, as far as the config shows
    limits: Domain | None = None  # how far the box may grow, if the user gave none
    barriers: tuple[Barrier, ...] = ()  # of a rotating trap's well, beyond which V is raised
    data_files: tuple[Path | None, ...] = ()  # behind each potential of the config
    warnings: tuple[str, ...] = ()
    formulas: tuple[Formula, ...] = ()  # those among the potentials, in the user's units
    samples: int = 0  # the number of values from which the fine structure of the others is found
    observables: tuple[UserObservable, ...] = ()  # that are measured of its states, besides the built-in results
    bosons: Bosons | None = None
    level: int | None = None  # whose state is sought in place of the minimum
    dissipation: Dissipation | None = None  # of a motion
    inside: Domain | None = None  # the user's box, if its walls let atoms out. All results are integrals over that.

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return self.domain.dimension

    @property
    def laboratory(self) -> Laboratory | None:
        """The laboratory's units, if the problem names a species."""
        return self.units.laboratory

    @property
    def components(self) -> int:
        """The number of components of ψ."""
        return len(self.masses)

    @property
    def is_complex(self) -> bool:
        """Whether ψ has a phase."""
        return bool(self.constraints.winding) or any(term.is_complex for term in self.terms)

    @property
    def is_nodeless(self) -> bool:
        """Whether the state that is sought is known to be one positive function."""
        return self.components == 1 and not self.is_complex and not self.constraints.odd and self.level is None

    @property
    def further_terms(self) -> list[Term]:
        """The terms that not every problem has."""
        return [term for term in self.terms if not term.is_basic]

    @property
    def is_basic(self) -> bool:
        """Whether it has nothing but V and a number β."""
        is_unconstrained = self.is_nodeless and self.constraints.winding is None and self.projection is None
        return is_unconstrained and not self.further_terms and self.masses[0] == 1 and not self.bosons

    @property
    def is_nonlocal(self) -> bool:
        """Whether a term needs a convolution."""
        return any(term.is_nonlocal for term in self.terms)

    @property
    def is_linear(self) -> bool:
        """Whether the atoms do not interact."""
        pairs = ((term.numbers(), term.with_atoms(2).numbers()) for term in self.terms)
        return all(np.array_equal(numbers[key], doubled[key]) for numbers, doubled in pairs for key in numbers)

    @cached_property
    def is_convex(self) -> bool:
        """Whether the ground state is the only local minimum without nodes, and unique."""
        return all(term.is_convex for term in self.terms)

    @cached_property
    def rotation_rates(self) -> np.ndarray:
        """The rate at which each of the planes (x1, x2), (x3, x4), … turns."""
        rates = np.zeros(self.dimension // 2)
        for term in self.terms:
            rates[: len(term.rotation_rates)] += term.rotation_rates
        return rates

    @property
    def turning_planes(self) -> tuple[int, ...]:
        """The numbers of the planes that turn."""
        return tuple(np.flatnonzero(self.rotation_rates).tolist())

    @property
    def turning_periodic_axes(self) -> np.ndarray:
        """Whether each axis is periodic and turns. That has a meaning only while no atom is near its ends."""
        return self.domain.periodic & np.isin(np.arange(self.dimension) // 2, self.turning_planes)

    @property
    def vortex_planes(self) -> tuple[int, ...]:
        """The numbers of those planes in which a term may call for vortices."""
        return tuple(sorted({plane for term in self.terms for plane in term.vortex_planes}))

    @cached_property
    def drift_wavenumbers(self) -> np.ndarray:
        """For each axis, the k of the plane waves exp(±ikx) that a coupling to the momentum favours, or 0."""
        return bands.drift_wavenumbers(self.terms, self.masses, self.domain.middle)

    @cached_property
    def has_vector_potential(self) -> bool:
        """Whether a term has one."""
        return bool(self.vector_potential(self._some_points).any())

    @cached_property
    def current_axes(self) -> np.ndarray:
        """Whether the state may have a net momentum along each axis."""
        has_flux = self.vector_potential(self._some_points).any(axis=1) & (
            self.domain.periodic | ~self.profile_axes.any()
        )
        return has_flux | (self.drift_wavenumbers > 0)

    @cached_property
    def profiles(self) -> tuple[Formula, ...]:
        """The functions of position that the terms and the dissipation have, besides V."""
        owners: list[Term | Dissipation] = [*self.terms, *filter(None, [self.dissipation])]
        return tuple(dict.fromkeys(profile for owner in owners for profile in owner.profiles if profile.axes))

    @property
    def profile_axes(self) -> np.ndarray:
        """Whether any of those depends on each axis."""
        return np.array([any(axis in profile.axes for profile in self.profiles) for axis in range(self.dimension)])

    @cached_property
    def _some_points(self) -> np.ndarray:
        """Some points in the box, or near the origin along an axis on which that has no end yet."""
        lower, upper = np.nan_to_num([self.domain.lower, self.domain.upper], posinf=5, neginf=-5)
        return lower + (upper - lower) * np.random.default_rng(0).random((_PROBES, self.dimension))

    @property
    def flat_axes(self) -> np.ndarray:
        """Whether no term depends on the position along each axis."""
        return self.untrapped_axes & ~self.profile_axes

    @cached_property
    def untrapped_axes(self) -> np.ndarray:
        """Whether V is constant along each axis."""
        fractions = np.random.default_rng(0).random((2, 512, self.dimension))
        points, others = self.domain.lower + self.domain.lengths * fractions
        values = self.raw_values(points)
        moved = [self.raw_values(np.where(along, others, points)) for along in np.eye(self.dimension, dtype=bool)]
        return np.array([np.allclose(there, values, rtol=1e-12, atol=1e-12) for there in moved])

    @property
    def walled_flat_axes(self) -> np.ndarray:
        """Whether, along each axis, only the walls or the atoms' attraction can hold the cloud."""
        return self.flat_axes & ~self.domain.periodic

    @property
    def _places(self) -> np.ndarray:
        """Those at which the interaction is examined: one, unless it depends on the position."""
        return self._some_points if self.profiles else self._some_points[:1]

    @cached_property
    def can_collapse(self) -> bool:
        """Whether the energy falls without bound as the cloud shrinks."""
        dimension = self.dimension if self.projection is None else len(self.projection)
        return not self.is_convex and uniform.can_collapse(self.terms, self.components, dimension, self._places)

    @cached_property
    def attracts(self) -> bool:
        """Whether atoms gain energy by gathering, at some density."""
        return not self.is_convex and uniform.attracts(self.terms, self.components, self._places)

    @property
    def is_meant_to_bind(self) -> bool:
        """Whether the cloud should hold itself together. With nothing but a number β, it may be meant to fill a box."""
        return self.attracts and not self.is_basic

    @property
    def steady_functions(self) -> list[Potential]:
        """The given potentials, and the profiles that no parameter enters."""
        return [*self.given_potentials, *(one for one in self.profiles if PARAMETER_AXIS not in one.axes)]

    @cached_property
    def probes(self) -> list[search.Probes]:
        """Where those vary quickly in the problem's box."""
        return self.probes_in(self.domain)

    @property
    def has_fine_structure(self) -> bool:
        """Whether they do so anywhere on a length far below the box's."""
        return any(len(probes.sharpest) for probes in self.probes)

    def probes_in(self, box: Domain) -> list[search.Probes]:
        """Search the formulas among them, and any others. That takes few axes."""
        if self.dimension > search.MOST_AXES:
            return []
        formulas = (function for function in self.steady_functions if isinstance(function, Formula))
        trees = [without_radius(formula.tree, self.dimension) for formula in formulas]
        found = [search.probes_of_formulas(trees, box.lower, box.upper)]
        if self.samples:
            found.append(
                search.probes_of_function(search.together(self.given_potentials), box.lower, box.upper, self.samples)
            )
        return found

    @cached_property
    def roughness(self) -> Roughness:
        """The worst kink, jump or singularity of V and the profiles. That at a barrier, where no atoms are, is none."""
        if self.bosons:
            return self.bosons.mean_field.roughness
        functions: list[Potential] = [*self.given_potentials, *self.profiles]
        suspects = [probes.sharpest for probes in self.probes]
        kinds = [find_roughness(on_host(function), self.domain, suspects) for function in functions]
        is_continuous = self.continuous and all(profile.continuous for profile in self.profiles)
        return max(*kinds, Roughness.SMOOTH if is_continuous else Roughness.JUMPS)

    @cached_property
    def potentials(self) -> tuple[Potential, ...]:
        """The potentials that the engines solve for: those given, raised beyond any barriers."""
        if not self.barriers:
            return self.given_potentials
        return tuple(partial(self._raised_potential, component) for component in range(self.components))

    def _raised_potential(self, component: int, xp: ArrayLibrary, points: Array) -> Array:
        values = self.given_potentials[component % len(self.given_potentials)](xp, points)
        centrifugal = self.centrifugal_potential(points)[component]
        for barrier in self.barriers:
            if barrier.component == component:
                values = values + barrier.rise(xp, points, values - centrifugal)
        return values

    def with_atoms(self, factor: float) -> "Problem":
        """Return the problem of this multiple of the atoms, which scales every interaction."""
        return replace(self, terms=tuple(term.with_atoms(factor) for term in self.terms), beta=factor * self.beta)

    def raw_values(self, points: np.ndarray) -> np.ndarray:
        """Evaluate each V at points (n, d), to an array (potentials, n) that need not be finite."""
        with np.errstate(all="ignore"):
            return np.array([potential(np, points) for potential in self.potentials])

    def values(self, points: np.ndarray) -> np.ndarray:
        """Evaluate each V in the same way, and refuse one that is not finite."""
        values = self.raw_values(points)
        for which, bad in np.argwhere(~np.isfinite(values))[:1]:
            place = ", ".join(f"{x:.4g}" for x in points[bad][:8] / self.units.length)
            raise InputError(
                f"problem.potential is {values[which, bad]} at ({place}), inside the domain. It must be finite: "
                "look for a root or logarithm of a negative number, an overflow or a division by zero."
            )
        return values

    def centrifugal_potential(self, points: Array) -> Array:
        """Return what rotation takes away from V at points (n, d), in a shape that broadcasts to (components, n)."""
        total: Array = np.zeros((self.components, 1))
        for term in self.terms:
            total = total + term.centrifugal_potential(points, self.masses)
        return total

    def confinement(self, points: np.ndarray) -> np.ndarray:
        """Return what holds each component at points (n, d): V and its like, less the centrifugal energy: (C, n)."""
        further = sum(term.further_potential(points) for term in self.terms)
        return self.raw_values(points) + further - np.asarray(self.centrifugal_potential(points))

    def vector_potential(self, points: np.ndarray) -> np.ndarray:
        """Evaluate A at points (n, d), to an array (d, n)."""
        return np.zeros(points.shape[::-1]) + sum(term.vector_potential(points) for term in self.terms)

    def fingerprint(self) -> list[float]:
        """Return the given V at fixed points, to tell whether a file or function that a config names has changed."""
        random_bytes = hashlib.shake_128(b"dgpe").digest(4 * _FINGERPRINT_POINTS * self.dimension)
        fractions = (np.frombuffer(random_bytes, "<u4").reshape(_FINGERPRINT_POINTS, -1) + 0.5) / 2**32
        return replace(self, barriers=()).values(self.domain.lower + self.domain.lengths * fractions).ravel().tolist()
