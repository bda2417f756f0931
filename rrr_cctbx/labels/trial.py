"""Judges one move: swap, let the strained neighbourhood relax, and compare the objective."""

from typing import NamedTuple

import numpy as np

from rrr_cctbx.arrays import Ints
from rrr_cctbx.labels.swaps import RESOLVED, Move
from rrr_cctbx.relax.landscape import Landscape
from rrr_cctbx.relax.table import OCCUPANCY
from rrr_cctbx.sparse import distinct

_STRAINED = 0.005  # an atom that would gain this much by moving on its own takes part
_SPREAD = 2  # and so do the atoms within this many bonds of it
_STEPS, _TOLERANCE = 60, 0.02


class Trial(NamedTuple):
    move: Move
    cost: float  # in χ²; negative for an improvement
    turned: Ints  # the move's resolved units that stayed swapped after relaxing
    relaxed: Ints  # the atoms that took part


def attempt(landscape: Landscape, move: Move) -> tuple[Trial, Landscape]:
    """Make the move on a branch. The landscape must be at its minimum, and is left alone."""
    swaps, units = move
    atoms = swaps.members.union(units)
    sources = swaps.partner[atoms]
    branch = landscape.branch()
    branch.exchange(atoms, sources)
    touched = np.concatenate([atoms, _exchange_occupancies(branch, move)])

    zone = landscape.zone(touched)
    before, force = landscape.evaluate(zone)
    after, new_force = branch.evaluate(zone)
    force[atoms] = force[sources]
    force -= new_force
    gain = np.einsum("ij,ij,ij->i", force, force, landscape.compliance[landscape.carrier])
    free = landscape.carrier[gain > 2 * _STRAINED]
    for _ in range(_SPREAD):
        free = distinct(np.concatenate([free, landscape.neighbours.union(free)]))
    cost = after - before
    if len(free):
        cost -= branch.relax(branch.zone(free), _STEPS, _TOLERANCE, cost)

    old, new = swaps.separation(landscape.p)[units], swaps.separation(branch.p)[units]
    turned = (np.sum(old * new, axis=1) < 0) & (np.sum(old * old, axis=1) >= RESOLVED**2)
    return Trial(move, cost, units[turned], np.concatenate([atoms, free])), branch


def _exchange_occupancies(branch: Landscape, move: Move) -> Ints:
    """Where most of a stretch swaps, its occupancies go along. Returns the atoms affected."""
    swaps, units = move
    occupancies, p = branch.occupancies, branch.p
    stretch = occupancies.stretch[swaps.ends[:, 0]]
    weight = np.minimum(np.sum(swaps.separation(p) ** 2, axis=1), 1) + 1e-6
    total = np.bincount(stretch, weight)
    most = np.bincount(stretch[units], weight[units], len(total)) > 0.5 * total
    unit = units[most[stretch[units]]]
    if not len(unit):
        return unit
    first, second = np.zeros((2, occupancies.stretch.max() + 1))
    first[stretch[unit]], second[stretch[unit]] = p[swaps.ends[unit], OCCUPANCY].T
    change = (second - first)[occupancies.stretch] * (p[:, OCCUPANCY] > 0) * ~branch.fixed
    letter = branch.conformers.letter[branch.leader]
    change *= (letter == swaps.letters[0]).astype(int) - (letter == swaps.letters[1])
    p[:, OCCUPANCY] = np.clip(p[:, OCCUPANCY] + change, 0, 1)
    return np.flatnonzero(change)
