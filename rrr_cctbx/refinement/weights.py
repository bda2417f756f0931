"""How tightly to restrain, estimated from the model and the work set alone."""

import numpy as np

from rrr_cctbx.core.settings.refinement import RefinementSettings
from rrr_cctbx.refinement.target import term_energies
from rrr_cctbx.state.energies import ANGLE, KINDS
from rrr_cctbx.state.state import State
from rrr_cctbx.state.table import LOG_B, OWN_ANISO
from rrr_cctbx.xray.local_fit import curvature
from rrr_cctbx.xray.overlaps import Overlaps

_OUTLIER_Z = 2  # σ; an angle that deviates by more counts as if it deviated by this much
_LARGEST_STEP = 2  # the most by which one cycle multiplies or divides the geometry's weight


def geometry_weight(state: State, present: float, settings: RefinementSettings) -> float:
    """One step from the ``present`` weight toward that which gives the angles their wanted rms Z.

    Outliers are capped, since a tangle's strain says nothing about the weight. The rms Z falls
    roughly as the cube root of the weight.
    """
    is_angle = state.topology.terms.kind == ANGLE
    if not is_angle.any():
        return present
    angles_alone = np.zeros(KINDS)
    angles_alone[ANGLE] = 1.0
    z_squared = term_energies(state, angles_alone).bonded[is_angle]
    rmsz = np.sqrt(np.mean(np.minimum(z_squared, _OUTLIER_Z**2)))
    anisotropic = state.table[:, OWN_ANISO].any()
    wanted = settings.anisotropic_angle_rmsz if anisotropic else settings.angle_rmsz
    weight = present * np.clip((rmsz / wanted) ** 3, 1 / _LARGEST_STEP, _LARGEST_STEP)
    return float(np.clip(weight, settings.least_geometry_weight, settings.most_geometry_weight))


def b_sigma(
    state: State, overlaps: Overlaps, present: float, settings: RefinementSettings
) -> float:
    """The σ of ln B between bonded atoms, after one step of MacKay's evidence iteration.

    The new σ² is the sum of the squared differences, over the number of them that the data
    determine. Along a chain of atoms that are each measured with precision k, the fraction that is
    determined is  1 / √(1 + 4 / (k σ²)).
    """
    topology, table = state.topology, state.table
    bonds = topology.bonds[~topology.conformers.hydrogen[topology.bonds].any(axis=1)]
    if len(bonds) == 0:
        return present
    data_curvature = curvature(table, overlaps.own(table, topology.prototype_index))
    # A precision is half of the curvature of χ², and an atom keeps about half of its own once its
    # neighbours and its position are free too.
    precision = 0.25 * data_curvature[bonds, LOG_B].mean(axis=1)
    determined = np.sum((1 + 4 / (precision * present**2)) ** -0.5)
    sigma = np.sqrt(np.sum(np.diff(table[bonds, LOG_B]) ** 2) / determined)
    return max(float(sigma), settings.least_b_sigma)
