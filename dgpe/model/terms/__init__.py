"""The terms of the energy, one to a file. Both engines and the survey take the equation from here."""

from dgpe.model.terms.base import Term
from dgpe.model.terms.contact import Contact
from dgpe.model.terms.detuning import Detuning
from dgpe.model.terms.dipolar import Dipolar
from dgpe.model.terms.external import External
from dgpe.model.terms.kinetic import Kinetic
from dgpe.model.terms.lhy import LeeHuangYang
from dgpe.model.terms.local_energy import LocalEnergy
from dgpe.model.terms.quadratic_zeeman import QuadraticZeeman
from dgpe.model.terms.rabi import Rabi
from dgpe.model.terms.rotation import Rotation
from dgpe.model.terms.spin_interaction import SpinInteraction
from dgpe.model.terms.spin_orbit import SpinOrbit

# In the order of their lines in a result.
TERMS: list[type[Term]] = [
    Kinetic,
    External,
    Contact,
    LocalEnergy,
    LeeHuangYang,
    Dipolar,
    Rotation,
    Rabi,
    Detuning,
    SpinOrbit,
    SpinInteraction,
    QuadraticZeeman,
]
