"""Calls that make numba compile the kernels before a run needs them.

numba compiles a kernel for the types of its arguments, which for an array are its element type and
its number of dimensions. So the arrays here are empty, but have the types that a run passes. If
one is wrong, its kernel is compiled twice, which tests/test_first_run.py detects.
"""

import numpy as np
from cctbx import crystal, xray

from rrr_cctbx.core.arrays import Floats, Ints, Mask
from rrr_cctbx.density import point_map, solvent
from rrr_cctbx.density.fast import FastEngine
from rrr_cctbx.model.atoms import Atoms
from rrr_cctbx.model.contacts import Contacts
from rrr_cctbx.refinement.anchors import NO_ANCHORS
from rrr_cctbx.refinement.minimiser import descend
from rrr_cctbx.refinement.objective import Objective, Zone
from rrr_cctbx.refinement.parameterisation import Parameterisation
from rrr_cctbx.search import difference_map
from rrr_cctbx.search.moves.altlocs import clusters, zones
from rrr_cctbx.search.moves.altlocs.couplings import Couplings
from rrr_cctbx.search.moves.side_chains import torsions
from rrr_cctbx.state.energies import KINDS, Terms
from rrr_cctbx.state.riding import Riders
from rrr_cctbx.xray import bessel, overlaps
from rrr_cctbx.xray.boxes import NO_BOXES, box_misfit
from rrr_cctbx.xray.local_fit import NO_FIT, misfit


def _floats(dimensions: int) -> Floats:
    return np.zeros((0,) * dimensions)


def _ints(dimensions: int) -> Ints:
    return np.zeros((0,) * dimensions, dtype=np.int64)


def _mask(dimensions: int) -> Mask:
    return np.zeros((0,) * dimensions, dtype=bool)


def misfits() -> None:
    """Compile the two X-ray terms of the minimiser, and then the kernels of the X-ray target.

    ``minimiser`` runs at the same time, and loads them from the cache if they are there in time.
    """
    misfit(NO_FIT, _ints(1), _floats(2), _floats(2))
    box_misfit(NO_BOXES, _floats(2), _floats(2))
    solvent.cover(_floats(2), _floats(1), _floats(2), 0, 0, _ints(3).astype(np.uint8))
    bessel.read_cubics(_floats(3), _floats(1), _floats(1), _floats(1))


def minimiser() -> None:
    """Compile the minimiser, with all the terms of its objective."""
    indices, values, table = _ints(1), _floats(1), _floats(2)
    terms = Terms(indices, indices, indices, values, table, indices, _floats(3))
    contacts = Contacts(_ints(2), table, _floats(3))
    objective = Objective(terms, np.zeros(KINDS), contacts, NO_FIT, NO_BOXES, NO_ANCHORS)
    riders = Riders(_ints(2), table)
    parameterisation = Parameterisation(indices, indices, values, values, riders, indices)
    zone = Zone(indices, indices, indices, indices, indices, indices)
    descend(objective, parameterisation, zone, table, table, 0, 0.0, 0.0)


def isotropic_atoms() -> None:
    """Compile the FFTs, and the density kernels for isotropic atoms on an upright grid."""
    _transform_one_atom(b_aniso=np.zeros((1, 6)))


def anisotropic_atoms() -> None:
    """Compile the density kernels for any ADP and any cell."""
    _transform_one_atom(b_aniso=np.array([[0.0, 0.0, 0.0, 0.0, 0.0, 1.0]]))


def searches() -> None:
    """Compile the kernels of the search's moves, in the order in which a run needs them."""
    indices, values, table, tables = _ints(1), _floats(1), _floats(2), _floats(3)
    couplings = Couplings(indices, indices, values, values)
    clusters.grow_clusters(
        couplings, values, values, indices, _ints(2), table, values, indices, indices
    )
    overlaps.sum_over_shells(_ints(2), values, values, table, tables, values, table)
    zones.mark_strained(table, indices, table, table, 0.0, _mask(1))
    point_map.interpolate(tables.astype(np.int16), values, table, values)
    torsions.rotate_about_axes(tables, table, table, _mask(1), values)
    difference_map.add_radial_profiles(values, table, table, table)
    torsions.measure_dihedrals(tables, _ints(2), table)
    torsions.pick_distinct(tables, _mask(2), indices)


def _transform_one_atom(b_aniso: Floats) -> None:
    """Calculate structure factors and gradients for one carbon atom in a small cubic cell."""
    structure = xray.structure(crystal_symmetry=crystal.symmetry((9, 9, 9, 90, 90, 90), "P1"))
    structure.add_scatterer(xray.scatterer("C"))
    structure.scattering_type_registry(table="it1992")
    engine = FastEngine(structure, np.eye(3, dtype=np.int64))
    atoms = Atoms(np.zeros((1, 3)), np.full(1, 20.0), b_aniso, np.ones(1))
    engine.gradients(atoms, engine.structure_factors(atoms))
