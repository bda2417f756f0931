"""How tightly to restrain, estimated from the model and the work set alone."""

import numpy as np

from rrr_cctbx.relax.energies import ANGLE, bonded_energy
from rrr_cctbx.relax.landscape import Landscape
from rrr_cctbx.relax.table import LOG_B

FIRST, FIRST_B_SIGMA = 2.0, 0.1
_WEIGHT_RANGE, _B_SIGMA_RANGE = (0.7, 6.0), (0.03, 0.3)
_ANGLE_Z = 0.47


def geometry(landscape: Landscape) -> float:
    """The weight that brings the rms deviation of angles to ``_ANGLE_Z`` of their sigmas.

    Outliers are capped, since a tangle's strain says nothing about the weight. The deviation falls
    roughly as the cube root of the weight.
    """
    terms, p = landscape.topology.terms, landscape.p
    angles, squares = np.flatnonzero(terms.kind == ANGLE), np.zeros(len(terms.kind))
    if not len(angles):
        return landscape.weight
    bonded_energy(terms, angles, p, np.zeros_like(p), 1.0, squares)
    z = np.sqrt(np.mean(np.minimum(squares[angles], 4)))
    factor = np.clip((z / _ANGLE_Z) ** 3, 0.5, 2)
    return float(np.clip(landscape.weight * factor, *_WEIGHT_RANGE))


def b_sigma(landscape: Landscape, present: float) -> float:
    """The spread of ln B between bonded atoms, by one step of MacKay's evidence iteration.

    The squared differences are divided by how many of them the data determine. Along a chain of
    atoms each measured with precision k, that share is 1 / √(1 + 4 / (k σ²)). An atom keeps about
    half of its own precision once its neighbours and its position are free too.
    """
    bonds = landscape.topology.bonds
    bonds = bonds[~landscape.topology.conformers.hydrogen[bonds].any(axis=1)]
    if not len(bonds):
        return present
    precision = 0.25 * landscape.density_stiffness[bonds, LOG_B].mean(axis=1)
    determined = np.sum((1 + 4 / (precision * present**2)) ** -0.5)
    squares = np.sum(np.diff(landscape.p[bonds, LOG_B]) ** 2)
    return float(np.clip(np.sqrt(squares / determined), *_B_SIGMA_RANGE))
