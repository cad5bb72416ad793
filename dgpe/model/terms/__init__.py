"""The terms of the energy. Both engines and the survey take the equation from here."""

from dgpe.model.terms.base import Term
from dgpe.model.terms.contact import Contact
from dgpe.model.terms.coupling import Coupling, MomentumCoupling
from dgpe.model.terms.dipolar import Dipolar
from dgpe.model.terms.external import External
from dgpe.model.terms.kinetic import Kinetic
from dgpe.model.terms.lhy import LeeHuangYang
from dgpe.model.terms.local_energy import LocalEnergy
from dgpe.model.terms.named_couplings import Detuning, QuadraticZeeman, Rabi, SpinOrbit
from dgpe.model.terms.pair_potential import PairPotential
from dgpe.model.terms.rotation import Rotation
from dgpe.model.terms.singlet import SingletPairing
from dgpe.model.terms.spin_interaction import SpinInteraction

# In the order of their lines in a result.
TERMS: list[type[Term]] = [
    Kinetic,
    External,
    Contact,
    LocalEnergy,
    LeeHuangYang,
    Dipolar,
    PairPotential,
    Rotation,
    Coupling,
    MomentumCoupling,
    Rabi,
    Detuning,
    SpinOrbit,
    SpinInteraction,
    SingletPairing,
    QuadraticZeeman,
]
