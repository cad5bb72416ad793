"""Σⱼ ∫Vⱼρⱼ. The engine supplies V, since how V is best sampled depends on its points."""

from dataclasses import dataclass

from dgpe.model.terms.base import Given, Part, Term, Wave


@dataclass(frozen=True, eq=False)
class External(Term):
    name, convex = "potential", True

    @classmethod
    def read(cls, given: Given) -> Term:
        return cls()

    def __call__(self, wave: Wave) -> Part:
        field = wave.potential()
        return Part(wave.mean(field), field)
