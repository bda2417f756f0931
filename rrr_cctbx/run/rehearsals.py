"""Calls on next to nothing, which make numba compile the kernels for the types of a run."""

from functools import partial
from typing import Any

import numpy as np
from cctbx import crystal, xray

from rrr_cctbx.crystal.atoms import Atoms
from rrr_cctbx.crystal.contacts import Contacts
from rrr_cctbx.density import point_map
from rrr_cctbx.density.fast import FastEngine
from rrr_cctbx.numerics.arrays import Floats
from rrr_cctbx.refinement import overlaps
from rrr_cctbx.refinement.boxes import NO_BOXES, box_misfit
from rrr_cctbx.refinement.energies import KINDS, Terms
from rrr_cctbx.refinement.local_fit import NO_FIT, misfit
from rrr_cctbx.refinement.minimiser import descend
from rrr_cctbx.refinement.objective import Objective, Zone
from rrr_cctbx.refinement.parameterisation import Parameterisation
from rrr_cctbx.refinement.riding import Riders
from rrr_cctbx.search import difference_map
from rrr_cctbx.search.moves.labels import clusters, zones
from rrr_cctbx.search.moves.labels.couplings import Couplings
from rrr_cctbx.search.moves.side_chains import torsions


def fits() -> None:
    """Two parts of ``descent``, which it finds in the cache if they are there in time."""
    misfit(NO_FIT, _ints(1), *_floats(2, 2))
    box_misfit(NO_BOXES, *_floats(2, 2))


def descent() -> None:
    terms = Terms(*_ints(1, 1, 1), *_floats(1, 2), _ints(1), _floats(3))
    contacts, riders = Contacts(_ints(2), *_floats(2, 3)), Riders(_ints(2), _floats(2))
    objective = Objective(terms, np.zeros(KINDS), contacts, NO_FIT, NO_BOXES)
    by = Parameterisation(*_ints(1, 1), *_floats(1, 1), riders, _ints(1))
    descend(objective, by, Zone(*_ints(1, 1, 1, 1, 1, 1)), *_floats(2, 2), 0, 0.0, 0.0)


def round_atoms() -> None:
    _transform(np.zeros((1, 6)))


def shaped_atoms() -> None:
    _transform(np.eye(6)[-1:])


def searches() -> None:
    """In the order in which a run needs them."""
    couplings = Couplings(_ints(1), _ints(1), _floats(1), _floats(1))
    clusters._grow(couplings, *_floats(1, 1), *_ints(1, 2), *_floats(2, 1), *_ints(1, 1))
    overlaps._sum_shells(_ints(2), *_floats(1, 1, 2, 3, 1, 2))
    zones._strained(_floats(2), _ints(1), *_floats(2, 2), 0.0, _flags(1))
    point_map._interpolate(_floats(3).astype(np.float32), *_floats(2, 1))
    torsions._turn(*_floats(3, 2, 2), _flags(1), _floats(1))
    difference_map._add_radial(*_floats(1, 2, 2, 2))
    torsions._measure(_floats(3), _ints(2), _floats(2))
    torsions._unlike(_floats(3), _flags(2), _ints(1))


def _empty(kind: type, *dimensions: int) -> Any:
    """An array with so many dimensions, or one for each number."""
    arrays = [np.zeros((0,) * count, dtype=kind) for count in dimensions]
    return arrays if len(arrays) > 1 else arrays[0]


_floats, _ints, _flags = (partial(_empty, kind) for kind in (float, np.int64, bool))


def _transform(b_aniso: Floats) -> None:
    structure = xray.structure(crystal_symmetry=crystal.symmetry((9, 9, 9, 90, 90, 90), "P1"))
    structure.add_scatterer(xray.scatterer("C"))
    structure.scattering_type_registry(table="it1992")
    engine = FastEngine(structure, np.eye(3, dtype=np.int64))
    atoms = Atoms(np.zeros((1, 3)), np.full(1, 20.0), b_aniso, np.ones(1))
    engine.gradients(atoms, engine.structure_factors(atoms))
