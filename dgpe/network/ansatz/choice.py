"""From a structure to the ansatz that has it."""

from dataclasses import replace
from functools import lru_cache

from dgpe.config.schema import AnsatzSettings
from dgpe.model.domain import Domain
from dgpe.network.ansatz.base import Ansatz
from dgpe.network.ansatz.dense import DenseNetwork
from dgpe.network.ansatz.factors import FactorAnsatz
from dgpe.network.ansatz.identical_atoms import IdenticalAtoms
from dgpe.network.ansatz.neighbourhoods import Neighbourhoods
from dgpe.network.ansatz.structure import AnsatzStructure
from dgpe.network.ansatz.user_module import ModuleAnsatz


def wavefunction_of(settings: AnsatzSettings, domain: Domain, structure: AnsatzStructure) -> Ansatz:
    """Return the ansatz. It is the same object for all settings that give the same functions, so traces are shared."""
    incidental = {"width": structure.width, "fourier_bandwidth": 1.0, "kind": None, "pursuit": None}
    return _shared(settings.model_copy(update=incidental), tuple(domain.periodic.tolist()), structure)


@lru_cache(16)
def _shared(settings: AnsatzSettings, periodic: tuple[bool, ...], structure: AnsatzStructure) -> Ansatz:
    if structure.factors:
        return FactorAnsatz(_shared(settings, periodic, replace(structure, factors=None)), structure.factors)
    if structure.module:
        return ModuleAnsatz(_shared(settings, periodic, replace(structure, module="")), structure.module)
    if structure.graph is None:
        return DenseNetwork(settings, periodic, structure)
    return (IdenticalAtoms if structure.graph.is_of_atoms else Neighbourhoods)(settings, periodic, structure)
