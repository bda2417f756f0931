"""Concur for positions and ADPs: each atom of a replica is anchored to its mean in the others.

Each other model is superposed on the replica's, and its atoms are matched by name and place. What
all the atoms of a neighbourhood differ by is taken off, since that is another cell, a moved domain
or another overall B. What is left is each atom's own difference: the noise of both models, and
whatever really differs.

The anchor's variance is measured from those differences, atom by atom. So an atom on which the
crystals agree is held tightly, and one that they have in different places is left to its own data.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from rrr_cctbx.core.arrays import Floats, Ints, Mask, Names
from rrr_cctbx.refinement.anchors import Anchors
from rrr_cctbx.series.sketch import rigid_fit
from rrr_cctbx.state.state import State
from rrr_cctbx.state.table import ANISO, ANISO_MATRICES, COLUMNS, LOG_B, OCCUPANCY, OWN_ANISO

_WATER = ""  # the name of every water, since their numbers mean nothing in another crystal
_SAME_ATOM = 1.0  # Å; an atom that is farther off belongs to another conformer
_NEIGHBOURHOOD = 60  # atoms
_NAME_SPACING = 1e4  # Å along a fourth axis, which keeps atoms of different names apart
_PRIOR_DEGREES = 3  # of freedom; so much does the typical variance count beside an atom's own
_PARTS = slice(0, 3), slice(LOG_B, LOG_B + 1), ANISO  # each has one variance


class Model(NamedTuple):
    """The heavy atoms of a replica, as it shows them to the others."""

    names: Names  # as "A 39 Ala CB"
    table: Floats

    @staticmethod
    def of(state: State) -> "Model":
        atoms = state.topology.conformers
        names = np.char.add(
            np.char.add(atoms.residue_names.astype(str), " "), atoms.atom_names.astype(str)
        )
        heavy = ~atoms.hydrogen
        return Model(np.where(atoms.water, _WATER, names)[heavy], state.table[heavy])


def anchors(state: State, others: Sequence[Model]) -> Anchors:
    """The anchors of a replica's state, given the models of other crystals."""
    own, heavy = Model.of(state), np.flatnonzero(~state.topology.conformers.hydrogen)
    differences = np.array([_differences(own, other) for other in others])
    known = ~np.isnan(differences)
    differences, counts = np.nan_to_num(differences), known.sum(axis=0)
    aim, weight = state.table.copy(), np.zeros(state.table.shape)
    aim[heavy] += differences.sum(axis=0) / np.maximum(counts, 1)
    for part in _PARTS:
        degrees = counts[:, part].sum(axis=1)
        if seen := np.flatnonzero(degrees).tolist():
            # A difference has the variance of two models.
            squares = np.sum(differences[:, :, part] ** 2, axis=(0, 2))[seen] / 2
            typical = np.median(squares / degrees[seen])
            variance = (squares + _PRIOR_DEGREES * typical) / (degrees[seen] + _PRIOR_DEGREES)
            models = counts[seen, part.start]
            weight[heavy[seen], part] = 1 / (variance * (1 + 1 / models) + 1e-8)[:, None]
    return Anchors(aim, weight)


def _differences(own: Model, other: Model) -> Floats:
    """By how much each entry of ``own`` is greater in the other model; NaN where that has none."""
    codes = np.unique(np.append(own.names, other.names), return_inverse=True)[1]
    mine, theirs = codes[: len(own.names)], codes[len(own.names) :]
    table = _superposed(other, own)
    distance, match = KDTree(np.column_stack([table[:, :3], _NAME_SPACING * theirs])).query(
        np.column_stack([own.table[:, :3], _NAME_SPACING * mine])
    )
    matched = (distance < _SAME_ATOM) & (table[match, OCCUPANCY] > 0)
    anisotropic = (own.table[:, OWN_ANISO] > 0) & (table[match, OWN_ANISO] > 0)
    differences = np.full((len(mine), COLUMNS), np.nan)
    for part in _PARTS:
        known = matched & anisotropic if part == ANISO else matched
        raw = table[match, part] - own.table[:, part]
        differences[known, part] = (raw - _around(own, raw, known))[known]
    return differences


def _superposed(model: Model, target: Model) -> Floats:
    """The table of a model that has been moved as a whole onto the target."""
    names, first, second = np.intersect1d(model.names, target.names, return_indices=True)
    named = names != _WATER
    rotation, shift = rigid_fit(model.table[first[named], :3], target.table[second[named], :3])
    turned = rotation.T @ ANISO_MATRICES @ rotation
    table = model.table.copy()
    table[:, :3] = table[:, :3] @ rotation + shift
    table[:, ANISO] = table[:, ANISO] @ np.einsum("aij,bij->ab", turned, ANISO_MATRICES)
    return table


def _around(model: Model, values: Floats, known: Mask) -> Floats:
    """The median of the known values over each atom's neighbourhood, waters aside."""
    atoms: Ints = np.flatnonzero(known & (model.names != _WATER))
    if len(atoms) < _NEIGHBOURHOOD:
        return np.median(values[atoms], axis=0) if len(atoms) else np.full_like(values, np.nan)
    _, near = KDTree(model.table[atoms, :3]).query(model.table[:, :3], _NEIGHBOURHOOD)
    return np.median(values[atoms[near]], axis=1)
