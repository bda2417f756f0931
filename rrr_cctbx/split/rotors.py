"""Turns hydroxyl, methyl and ammonium hydrogens to where the density and the contacts want them."""

import numpy as np

from rrr_cctbx.relax.energies import contact_energy
from rrr_cctbx.relax.evidence import Evidence
from rrr_cctbx.relax.landscape import Landscape
from rrr_cctbx.relax.riding import RIDER, ROTOR
from rrr_cctbx.relax.table import TORSION

_TURNS = np.radians(np.arange(0, 360, 30))
_GAIN = 6.0  # χ²; a rotor stays put for less


def turn_rotors(landscape: Landscape, evidence: Evidence) -> None:
    """Try every rotor at once at each angle; refinement alone cannot cross between their minima."""
    frames, size = landscape.topology.riders.atoms, len(landscape.p)
    hydrogens, rotor = frames[frames[:, ROTOR] >= 0][:, [RIDER, ROTOR]].T
    single = np.bincount(rotor, minlength=size)[rotor] == 1  # three hydrogens find their way
    hydrogens = hydrogens[single]
    if not len(hydrogens):
        return
    atoms, b = evidence.atoms, evidence.ladder[0]
    strength = atoms.occupancy[hydrogens] * evidence.strength[hydrogens]
    landscape.list_contacts(anew=True)
    gains = []
    for turn in _TURNS:
        branch = landscape.branch()
        branch.p[hydrogens, TORSION] += turn
        branch.place_riders()
        branch.list_contacts()
        xyz, pairs = branch.p[hydrogens, :3], branch.contacts.pairs
        left = evidence.overlap(np.linalg.norm(xyz - atoms.xyz[hydrogens], axis=1), 2 * b)
        each = np.zeros(len(pairs))
        rest = branch.p, np.zeros_like(branch.p), branch.weight, each
        contact_energy(branch.contacts, np.arange(len(pairs)), *rest)
        clash = np.bincount(pairs[:, :2].ravel(), np.repeat(each, 2), size)[hydrogens]
        gains.append(2 * strength * (evidence.residual_at(xyz, 0) + strength * left) - clash)
    gains[0] = gains[0] + _GAIN
    landscape.p[hydrogens, TORSION] += _TURNS[np.argmax(gains, axis=0)]
    landscape.place_riders()
