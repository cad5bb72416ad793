"""The scales of many identical bosons, from a survey of their mean field."""

from dataclasses import replace

import numpy as np

from dgpe.model.problem import Bosons
from dgpe.network.initialisation.survey.scales import Survey, survey
from dgpe.network.sampling.mixture import MAX_ANGULAR_WIDTH

_ROUNDS = 2  # in which the contact and the density are matched to each other


def survey_bosons(bosons: Bosons) -> Survey:
    """Return a Gaussian for each atom, the same for all. It is flat round a ring without a trap, as the state is."""
    count = bosons.count
    box = bosons.mean_field.domain
    free = bosons.mean_field.with_atoms(0)
    free = replace(free, terms=tuple(term for term in free.terms if not term.is_nonlocal))
    alone = one_atom = survey(free)
    if not bosons.has_mean_field:  # the atoms then keep apart, much as fermions do
        growth = count ** (1 / box.dimension)
        wider = {key: growth * np.array(alone.scales[key]) for key in ("covariance", "energy")}
        one_atom = alone._replace(scales=alone.scales | wider)
    elif bosons.contact > 0:
        for _ in range(_ROUNDS):
            one_atom = survey(bosons.mean_field.with_atoms(_softening(bosons, one_atom)))
    elif count > 1:
        one_atom = survey(bosons.mean_field)
    scales = one_atom.scales
    # Atoms bind through the functions of their distances, and the trap still holds their centre of mass as widely.
    variances = np.maximum(np.diag(scales["covariance"]), np.diag(alone.scales["covariance"]))
    binds = np.trace(scales["covariance"]) < np.trace(alone.scales["covariance"])
    is_uniform = box.periodic & bosons.mean_field.flat_axes
    variances = np.where(is_uniform, (MAX_ANGULAR_WIDTH * box.lengths / (2 * np.pi)) ** 2, variances)
    variances = np.where(box.periodic, variances, np.minimum(variances, box.lengths**2 / 12))
    all_atoms = {
        "center": np.tile((alone.scales if binds else scales)["center"], count).tolist(),
        "covariance": np.diag(np.tile(variances, count)).tolist(),
        "wavevectors": [np.pad(row, (0, (count - 1) * len(row))).tolist() for row in scales["wavevectors"]],
        "potential_floor": count * scales["potential_floor"],
        "energy": count * float(max(scales["energy"], alone.scales["energy"])),
    }
    return Survey(all_atoms, several_wells=False, harmonic=False)


def _softening(bosons: Bosons, one_atom: Survey) -> float:
    """Return the factor on the mean field that keeps it below the energy of impenetrable atoms, π²n²/6 each."""
    length = min((12 * one_atom.scales["covariance"][0][0]) ** 0.5, bosons.mean_field.domain.lengths[0])
    return 1 / (1 + 3 * bosons.contact * length / (np.pi**2 * bosons.count))
