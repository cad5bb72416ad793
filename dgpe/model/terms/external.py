"""The energy in the external potential."""

from dataclasses import dataclass

from dgpe.model.terms.base import Term, TermInputs, TermValue, Wave


@dataclass(frozen=True, eq=False)
class External(Term):
    """Σⱼ ∫Vⱼρⱼ. The engine supplies V, since how V is best sampled depends on its points."""

    name = "potential"
    is_basic = True
    is_trap = True
    is_convex = True

    @classmethod
    def read(cls, inputs: TermInputs) -> Term:
        return cls()

    def __call__(self, wave: Wave) -> TermValue:
        field = wave.potential()
        return TermValue(wave.mean(field), field)
