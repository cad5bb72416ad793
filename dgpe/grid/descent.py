"""From one start down to a local minimum, on ever finer grids.

On each grid the state is relaxed. Then, where it matters, the Hessian's softest mode is found, and a state that is no
minimum leaves along it. The `plan` is plain data: with the fields, it is all that a resumed descent needs.
"""

from typing import Any

import numpy as np

from dgpe.grid import hessian, observables
from dgpe.grid.basis import Basis
from dgpe.grid.ladder import COARSE_TAIL, Ladder
from dgpe.grid.minimiser import Iterate, Minimiser
from dgpe.grid.observables import Outline
from dgpe.grid.space import Space
from dgpe.grid.starts import noise
from dgpe.grid.workshop import Workshop

_SOFT = 1e-3  # a curvature below this share of the energy scale gets a closer look
_OUTLINE_EVERY, _PATIENCE, _MOST_STEPS, _MOST_ESCAPES = 8, 300, 20_000, 12


class Descent:
    """It has ended when `plan["outcome"]` is set: to "minimum", "saddle" or "stalled", or to a failure."""

    def __init__(self, workshop: Workshop, plan: dict[str, Any]) -> None:
        self.workshop, self.problem, self.plan = workshop, workshop.problem, plan
        self.ladder = Ladder(workshop, plan)
        self.mode: Any = None
        self.finder: Minimiser | None = None

    @classmethod
    def begin(
        cls, workshop: Workshop, basis: Basis, number: int, final: bool, alone: bool, fields: Any = None
    ) -> "Descent":
        """From the start with this number, or from the `fields` of an earlier descent. A `final` one is measured."""
        plan = {"number": number, "final": final, "alone": alone, "outcome": "", "escapes": 0, "settled": None}
        descent = cls(workshop, plan | {"before": None, "curvature": None, "limit": "", "first_shape": basis.shape})
        descent._enter(basis, fields["psi"] if fields else None)
        if not fields and number == 0 and workshop.guess:
            descent._resolve_guess()
        if fields:
            descent.plan["settled"] = basis.record()
            descent.mode = descent.space.adopt(fields["mode"]) if "mode" in fields else None
        return descent

    @classmethod
    def resume(cls, workshop: Workshop, plan: dict[str, Any], fields: dict[str, Any]) -> "Descent":
        descent = cls(workshop, plan)
        descent._place(Basis.from_record(plan["grid"]))
        own = {name: descent.space.adopt(field) for name, field in fields.items()}
        descent.minimiser.fields = [own[name] for name in ("psi", "relax-1", "relax-2", "relax-3") if name in own]
        descent.minimiser.memory, descent.mode = plan["relax"], own.get("mode")
        if plan["check"]:
            descent.finder = hessian.mode_finder(
                descent.minimiser, np.array(plan["multipliers"]), descent.outline.kinetic
            )[0]
            descent.finder.fields, descent.finder.memory = [own[f"check-{i}"] for i in range(4)], plan["check"]
        return descent

    def _resolve_guess(self) -> None:
        """Begin on a grid that resolves it: a coarser one would throw away what it knows."""
        last = np.inf
        # A tail that falls slowly is the guess's own roughness. Room must remain for a second grid.
        while 1e-6 < (tail := self.outline.tails.max()) < last / 10 and (finer := self.ladder.finer(0.4)):
            self._enter(finer)
            last = tail

    def fields(self) -> dict[str, Any]:
        """For a checkpoint."""
        named = dict(zip(("psi", "relax-1", "relax-2", "relax-3"), self.minimiser.fields))
        named |= {f"check-{i}": field for i, field in enumerate(self.finder.fields if self.finder else [])}
        named |= {} if self.mode is None else {"mode": self.mode}
        return {name: self.space.store(field) for name, field in named.items()}

    @property
    def space(self) -> Space:
        return self.equation.space

    @property
    def outline(self) -> Outline:
        return self.ladder.outline

    def _place(self, basis: Basis) -> None:
        self.basis, self.equation = basis, self.workshop.equation(basis, self.plan["alone"])
        self.minimiser = Minimiser(self.equation, self.problem.constraints)

    def _enter(self, basis: Basis, psi: Any = None, source: Basis | None = None, margins: Any = None) -> None:
        """Move to a grid, with ψ of the `source` grid or, without one, with the start."""
        self._place(basis)
        self.plan["grid"], space = basis.record(), self.space
        if psi is None:
            psi, self.mode, self.plan["curvature"] = self._start(), None, None
        elif source:
            psi = space.resampled(psi, source, margins)
            self.mode = None if self.mode is None else space.resampled(self.mode, source, margins)
        self._relax_from(self.equation.run(_constrained, space.adopt(psi))[0])
        self.plan |= {"first_kinetic": self.outline.kinetic, "tighter": 1.0, "flips": 0}

    def _start(self) -> Any:
        problem, number, basis = self.problem, self.plan["number"], self.basis
        guess, own = self.workshop.guess if number == 0 else None, self.workshop.starts(basis)(number)
        start = guess or own
        if guess and (problem.components > 1 or problem.constraints.odd or problem.constraints.winding):
            # A trace of the usual start, since a guess may leave out a component or lack the symmetry.
            coarse = self.workshop.starts(basis).basis
            share = 1e-8 * np.abs(coarse.tabulate(guess)).max() / np.abs(coarse.tabulate(own)).max()

            def start(points: np.ndarray) -> np.ndarray:
                return guess(points) + share * own(points)

        kind = np.result_type(start(basis.domain.lower[None] + basis.spacings), 1j if problem.is_complex else 1.0)
        return self.space.build(lambda rows: basis.tabulate(start, rows).astype(kind))

    def _relax_from(self, psi: Any) -> None:
        self.minimiser.begin(psi)
        self.plan |= {"relax": self.minimiser.memory, "check": None, "earlier": None, "lowest": [np.inf, np.inf, 0]}
        self._take_outline(None)

    def _take_outline(self, now: Iterate | None) -> None:
        # The first local term is V.
        sizes = (float(np.abs(now.energies[1:]).sum()), now.linear) if now else (0.0, None)
        found = observables.outline(self.equation, self.minimiser.psi, *sizes)
        self.plan["outline"] = [np.asarray(part).tolist() for part in found]

    def step(self) -> None:
        """One iteration, and what follows from it. `plan["now"]` then has the energy, μ and the residual."""
        if self.finder:
            self._check(self.finder)
        else:
            self._relax()

    def _goal(self) -> tuple[float, float]:
        """For the iteration's size: on a last grid, and on this one, which needs no more than its own error."""
        outline, convex, rough = self.outline, self.problem.is_convex, 10 ** bool(self.problem.roughness)
        finest = self.ladder.tolerance * (1e-5 * rough if convex else 1e-4 if self.plan["final"] else 1e-3)
        own = min(outline.tails.max(), 1e-2) * (1e-4 if convex else 1e-5) * rough
        goal = max(finest, own if outline.tails.max() > 30 * self.ladder.tolerance else 0)
        return finest * outline.scale, max(goal * self.plan["tighter"], 1e-27) * outline.scale

    def _relax(self) -> None:
        plan, floor, (finest, goal) = self.plan, self.equation.floor, self._goal()
        now = self.minimiser.step(self.outline.kinetic, goal)
        plan |= {"now": [now.energy + floor, now.chemical_potential + floor, now.residual], "size": now.size}
        plan["multipliers"], count = now.multipliers.tolist(), plan["relax"]["count"]
        if not np.isfinite(now.size):
            return self._end("collapsed" if self.problem.can_collapse else "broken")
        size, energy, since = plan["lowest"]
        if now.size < 0.5 * size or now.energy < energy - 1e-2 * self.ladder.tolerance * self.outline.scale:
            plan["lowest"] = [min(size, now.size), now.energy, count]
        elif count > since + _PATIENCE:
            goal = np.inf
        spent = goal == np.inf or count >= _MOST_STEPS
        done = spent or now.size <= goal
        if done or count % _OUTLINE_EVERY == 1:
            self._take_outline(now)
            pinned = self.outline.tails.max() > 10 * COARSE_TAIL
            if pinned and self.problem.can_collapse and self.outline.kinetic > 30 * plan["first_kinetic"]:
                return self._end("collapsed")
            done = spent or (done and now.size <= 2 * self._goal()[1])  # which the new outline may have lowered
            done |= pinned and count > 8 * _OUTLINE_EVERY and not plan["limit"]
        if done:
            plan["stalled"] = bool(now.size > max(100 * finest, 2 * self._goal()[1]))
            self._after_relaxing()
        elif plan["final"] and not plan["earlier"] and goal <= finest and now.size < 300 * finest:
            plan["earlier"] = {"values": observables.measure(self.equation, self.minimiser.psi), "size": now.size}

    def _after_relaxing(self) -> None:
        plan, problem, outline = self.plan, self.problem, self.outline
        tail = outline.tails.max()
        if outline.flipped > max(1e-3 * self.ladder.tolerance, tail) and plan["flips"] < 3 and tail < COARSE_TAIL:
            # A node in a barrier can hold a real ψ in a local minimum, which a complex one would slip out of.
            plan["flips"] += 1
            return self._relax_from(observables.without_nodes(self.equation, self.minimiser.psi))
        if self._mend_box():
            return
        if tail > COARSE_TAIL * (10 if problem.roughness else 1) and (finer := self.ladder.finer()):
            if problem.is_convex or plan["settled"]:
                return self._conclude()
            plan["before"] = None
            return self._enter(finer)
        plan["settled"] = plan["settled"] or plan["grid"]
        # A unique minimum needs another check only if it is soft; any other, on its last grid.
        if (curvature := plan["curvature"]) is None or (
            curvature < _SOFT * outline.scale if problem.is_convex else not self.ladder.after(self._level())
        ):
            return self._begin_check()
        self._conclude()

    def _mend_box(self) -> bool:
        """Widen an automatic box that the cloud reaches. End a descent whose cloud only the box holds together."""
        loose = self.ladder.loose_axes()
        if doubled := self.ladder.doubled(loose):
            self.plan |= {"before": None, "settled": None}
            self._enter(doubled)
        elif loose.any() and (self.problem.limits or self.outline.pressed[loose].max() > 0.6):
            self._end("unbound")
        elif wider := self.ladder.wider():
            self.plan["before"] = None
            self._enter(wider[0], self.minimiser.psi, self.basis, wider[1])
        else:
            return False
        return True

    def _begin_check(self) -> None:
        self.finder, shift = hessian.mode_finder(
            self.minimiser, np.array(self.plan["multipliers"]), self.outline.kinetic
        )
        mode, is_noise = self.mode, self.mode is None
        if is_noise:
            random = np.random.default_rng([self.workshop.settings.seed, self.plan["number"], self.plan["escapes"]])
            lengths = self.workshop.starts(self.basis).widths
            ripples = noise(random, lengths, self.problem.components, self.minimiser.psi.dtype.kind == "c")
            mode = self.space.build(lambda rows: self.basis.tabulate(ripples, rows))
        del self.minimiser.fields[1:]
        self.mode = None
        hessian.begin_search(self.finder, mode, is_noise)
        self.plan |= {"check": self.finder.memory, "shift": shift, "curvature": 0.0}

    def _check(self, finder: Minimiser) -> None:
        plan, scale = self.plan, self.outline.scale
        goal = max(1e-3 * abs(plan["curvature"]), (1e-15 if self.problem.is_convex else 1e-9) * scale)
        now = finder.step(plan["shift"], goal)
        plan["curvature"] = now.energy
        most = 300 if self.problem.is_convex else 100 if plan["final"] else 40
        if now.size > goal and plan["check"]["count"] < most:
            return
        self.mode, self.finder, plan["check"] = finder.psi, None, None
        del finder.fields[:]
        if now.energy >= _SOFT * scale:
            return self._conclude()
        self.minimiser.begin(self.minimiser.psi)
        plan["relax"], line = self.minimiser.memory, self.minimiser.line(self.mode)
        found = hessian.scan(line, 3e-14 * (scale + abs(plan["now"][0] - self.equation.floor)))
        # A smaller gain may be the grid's own, which pins a free droplet or lattice.
        least = max(0.1 * self.ladder.tolerance, self.outline.tails.max()) * scale
        worthwhile = found.gain > (0 if self.problem.is_convex else least)
        if worthwhile and plan["escapes"] < _MOST_ESCAPES:
            plan["escapes"] += 1
            psi = self.minimiser.along(line, found.best)
            if now.energy < 0 and not self.problem.is_convex:
                self.mode, plan["curvature"], plan["before"] = None, None, None
            return self._relax_from(psi)
        if self.problem.is_convex and plan["tighter"] == 1:
            plan["tighter"] = 0.5 * (now.energy / (_SOFT * scale)) ** 2 + 1e-30
            return self._relax_from(self.minimiser.psi)
        plan["saddle"] = bool(found.gain > 100 * least)
        place = float(np.clip(max(found.flat, found.best, key=abs), -1, 1))
        # Far along the mode a quantity may be back at its value, as when two wells have swapped their atoms.
        places = [place, 0.4 * place][: plan["final"] * (1 + (abs(place) > 0.1))]
        self._conclude(abs(place), [observables.measure(self.equation, self.minimiser.along(line, t)) for t in places])

    def values(self) -> dict[str, Any]:
        """Of the present ψ, measured once."""
        if self.plan.get("measured", [None])[0] != (mark := [self.plan["grid"], self.plan["now"]]):
            self.plan["measured"] = [mark, observables.measure(self.equation, self.minimiser.psi)]
        return self.plan["measured"][1]

    def _level(self, slack: float = 0.0, along_mode: Any = ()) -> dict[str, Any] | None:
        return self.ladder.level(self.values(), slack, list(along_mode)) if self.plan["final"] else None

    def _conclude(self, slack: float = 0.0, along_mode: Any = ()) -> None:
        plan, level = self.plan, self._level(slack, along_mode)
        plan["energies"] = [*plan.get("energies", [])[-3:], plan["now"][0]]
        if self.ladder.keeps_falling():
            return self._end("singular")
        if finer := self.ladder.after(level):
            plan["before"], psi, shift = level, self.minimiser.psi, self.ladder.centring()
            psi = psi if shift is None else observables.shifted(self.equation, psi, shift)
            return self._enter(finer, psi, self.basis)
        plan["level"] = level
        if self.problem.can_collapse and self.outline.tails.max() > 10 * COARSE_TAIL:
            return self._end("collapsed")
        self._end("saddle" if plan.get("saddle") else "stalled" if plan["stalled"] else "minimum")

    def _end(self, outcome: str) -> None:
        self.plan["outcome"] = outcome
        del self.minimiser.fields[1:]


def _constrained(equation: Any, data: Any, psi: Any, _: Any) -> Any:
    return equation.constrained(data, equation.odd_part(psi)), ()
