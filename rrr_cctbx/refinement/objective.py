"""The objective of a descent, in χ²: the restraints, plus a local model of the misfit to the data.

To add a term, give ``Objective`` a field and ``energy`` a line.
"""

from typing import NamedTuple

from rrr_cctbx.core.arrays import Floats, Ints
from rrr_cctbx.core.kernels import inner
from rrr_cctbx.model.contacts import Contacts
from rrr_cctbx.refinement.anchors import Anchors, anchor_energy
from rrr_cctbx.state.energies import CONTACT, Terms, bonded_energy, contact_energy, wall_energy
from rrr_cctbx.xray.boxes import Boxes, box_misfit
from rrr_cctbx.xray.local_fit import LocalFit, misfit


class Objective(NamedTuple):
    """All that is summed. The data enter through ``fit`` or ``boxes``, and the other is empty."""

    terms: Terms
    weights: Floats  # for each kind of term
    contacts: Contacts
    fit: LocalFit  # the misfit to second order, for small changes of any number of atoms
    boxes: Boxes  # the misfit for any change of a few atoms
    anchors: Anchors


class Zone(NamedTuple):
    """A zone is some atoms, with the rows of each list that depend on them."""

    atoms: Ints  # those that move, riders included
    terms: Ints  # of ``Objective.terms``
    contacts: Ints  # of ``Objective.contacts``
    pairs: Ints  # of ``Objective.fit``
    riders: Ints  # of ``Parameterisation.riders``
    variables: Ints  # of the parameterisation


@inner
def energy(objective: Objective, zone: Zone, p: Floats, g: Floats) -> float:
    """The zone's energy at the atom table ``p``. Its atoms' rows of ``g`` become the gradient."""
    for atom in zone.atoms:
        for column in range(g.shape[1]):
            g[atom, column] = 0.0
    weights, no_each = objective.weights, objective.weights[:0]
    total = bonded_energy(objective.terms, zone.terms, p, g, weights, no_each)
    total += contact_energy(objective.contacts, zone.contacts, p, g, weights[CONTACT], no_each)
    total += wall_energy(zone.atoms, p, g)
    total += anchor_energy(objective.anchors, zone.atoms, p, g)
    total += misfit(objective.fit, zone.pairs, p, g)
    return total + box_misfit(objective.boxes, p, g)
