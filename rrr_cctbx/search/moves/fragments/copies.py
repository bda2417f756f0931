"""Adds a moved copy of a fragment as its second conformer.

The copy is posed on a map that omits a little of the fragment itself, so that atoms may stay where
they are, and of the waters nearby, which may be standing in for it. Only the atoms that move are
split, with their neighbours in the fragment. Atoms that have two conformers already stay.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from rrr_cctbx.core.arrays import Floats, Ints, Mask
from rrr_cctbx.search.crowding import pushed
from rrr_cctbx.search.difference_map import Cloud
from rrr_cctbx.search.drafting import BLANK, Draft, altered, present
from rrr_cctbx.search.move import Trial
from rrr_cctbx.search.moves.fragments.cutting import Fragment, fragments
from rrr_cctbx.search.moves.fragments.moved import STARTING_FRACTION, MovedFragment, might_pay
from rrr_cctbx.search.moves.fragments.posing import poses
from rrr_cctbx.search.moves.new_conformer import UNBOUNDED_ERROR
from rrr_cctbx.search.residues import can_split_in_two
from rrr_cctbx.search.view import View
from rrr_cctbx.state.table import OCCUPANCY

_OMITTED_FRACTION = 0.5  # of a copy's density, which an atom finds where the fragment is now
_SHARPEST_RUNG = 1  # of the difference map's ladder; the poses are too coarse for a sharper map
_WATER_RANGE = 3.0  # Å around the fragment, within which waters may be standing in for the copy
_MOST_TRIALS = 3  # for one fragment


class Copy(MovedFragment):
    """Gives a fragment a second conformer. ``mobile`` marks its rows that have one atom so far."""

    def __init__(self, fragment: Fragment, mobile: Mask) -> None:
        self._fragment, self._mobile = fragment, mobile
        self.key = "copy", fragment.what, int(fragment.sites[0]), fragment.size
        self.place = fragment.sites.tolist()

    def screen(self, view: View) -> Iterator[Trial]:
        """Offer the best few distinct poses. A fragment with few joints has as few to offer."""
        fragment, (altloc, fraction) = self._fragment, self._altloc_and_fraction(view)
        atoms = view.topology.atom_index[fragment.sites]
        atoms = np.where(atoms[:, altloc] >= 0, atoms[:, altloc], atoms.max(axis=1))
        found = self._poses_in_density(view, atoms)
        for _ in range(_MOST_TRIALS if fragment.loose else min(len(fragment.joints), _MOST_TRIALS)):
            if not len(found):
                return
            yield self._trial(view, view.state.xyz[atoms], found[0], altloc, fraction)
            apart = np.linalg.norm(found - found[0], axis=2).max(axis=1)
            found = found[apart > view.settings.moves.one_peak_distance]

    def are_apart(self, view: View, sites: Ints, first: Floats, second: Floats) -> Mask:
        """An atom has not moved if it has only taken the place of an equivalent one.

        A molecule that has to be split whole may well differ in a small part, so it all counts.
        """
        fragment = self._fragment
        if _is_partial(view, fragment):
            return np.ones(len(sites), dtype=bool)
        rows = np.searchsorted(fragment.own, sites)
        equivalent = fragment.equivalent(view.template)[np.ix_(rows, rows)]
        distances = np.where(equivalent, cdist(second, first), np.inf)
        return distances.min(axis=1, initial=np.inf) >= view.settings.moves.least_separation

    def _poses_in_density(self, view: View, atoms: Ints) -> Floats:
        """The best poses of these atoms that put some in new places, with enough density there.

        An atom scores its height in the map, up to the height that the copy would give it.
        """
        density, mobile = view.density, self._mobile
        start, own = view.state.xyz[atoms], atoms[mobile]
        strength = density.strength[view.topology.prototype_index[atoms]]
        rung = max(density.rung(density.b[own].mean()), _SHARPEST_RUNG)
        norm = float(density.overlap(0.0, 2 * density.ladder[rung]))
        waters = _waters(view, start[mobile], STARTING_FRACTION * strength.max())
        omitted = density.cloud(own, np.full(len(own), _OMITTED_FRACTION * STARTING_FRACTION))
        read = density.reader(rung, waters, omitted)

        def score(points: Floats, rows: Ints) -> Floats:
            heights = read(points) / (STARTING_FRACTION * norm)
            return np.minimum(heights, strength[rows]) @ strength[rows]

        found = poses(self._fragment, start, mobile, score)
        if not len(found):
            return found
        points = found[:, mobile]
        nearest = cdist(points.reshape(-1, 3), start).min(axis=1).reshape(points.shape[:2])
        new = nearest > view.settings.moves.new_place_distance
        weights = new * strength[mobile]
        heights = np.sum(weights * density.reader(rung, waters)(points), axis=1)
        sigmas = heights / np.sqrt(norm * np.sum(weights**2, axis=1) + 1e-9)
        return found[might_pay(view, sigmas, np.count_nonzero(new, axis=1))]

    def _altloc_and_fraction(self, view: View) -> tuple[int, float]:
        """The copy's altloc and its part of the occupancy.

        If it is bonded to split atoms, it must join one of their conformers, and joins the weaker.
        """
        fragment = self._fragment
        bonded = (fragment.bonds[self._mobile] == 1).any(axis=0)
        atoms = view.topology.atom_index[fragment.sites[bonded], :2]
        split = atoms[atoms[:, 0] != atoms[:, 1]]
        if not len(split):
            return 1, STARTING_FRACTION
        occupancies = view.state.table[split, OCCUPANCY].mean(axis=0)
        weaker = int(np.argmin(occupancies))
        return weaker, float(occupancies[weaker] / occupancies.sum())

    def _rows_to_split(self, view: View, moves: Floats) -> Mask:
        """The rows that move, and their neighbours. A partly occupied molecule is split whole.

        A ligand has other occupancies than the chain that it is linked to. So neither is split
        unless it moves far enough to determine its own.
        """
        fragment, prototypes = self._fragment, view.template.prototypes
        if _is_partial(view, fragment):
            return self._mobile
        distances, least = np.linalg.norm(moves, axis=1), view.settings.moves.least_separation
        index = view.template.prototype[fragment.sites, BLANK]
        molecule = np.where(prototypes.polymer[index], -1, prototypes.residue[index])
        near_moved = (fragment.bonds[distances > least / 2] <= 1).any(axis=0)
        return self._mobile & near_moved & np.isin(molecule, molecule[distances >= least])

    def _trial(self, view: View, start: Floats, xyz: Floats, altloc: int, fraction: float) -> Trial:
        fragment, split = self._fragment, self._rows_to_split(view, xyz - start)
        sites: Draft = {}
        old = present(view.state, fragment.sites[split])
        for (site, rows), place in zip(old.items(), xyz[split], strict=True):
            row = rows[BLANK]
            sites[site] = {
                1 - altloc: altered(row, occupancy=(1 - fraction) * row[OCCUPANCY]),
                altloc: altered(row, place, occupancy=fraction * row[OCCUPANCY]),
            }
        free = pushed(view, fragment.sites[split], xyz[split], altloc)
        reason = f"the difference density shows {fragment.what}"
        return self.trial(view, sites, free, 0.0, UNBOUNDED_ERROR, reason)


def copies(view: View) -> Iterator[Copy]:
    """Propose a copy of each fragment that has atoms with one conformer."""
    for fragment in fragments(view.template):
        atoms = view.topology.atom_index[fragment.sites].max(axis=1)
        mobile = view.conformers.altloc[atoms] == BLANK
        mobile[fragment.size :] = False
        if (atoms < 0).any() or not (mobile.all() if fragment.loose else mobile.any()):
            continue
        if _is_partial(view, fragment) or can_split_in_two(
            view.state, fragment.sites[mobile].tolist()
        ):
            yield Copy(fragment, mobile)


def _is_partial(view: View, fragment: Fragment) -> bool:
    """Whether a fragment is a loose molecule whose atoms all have one occupancy under 1."""
    if not fragment.loose:
        return False
    occupancies = view.state.table[view.topology.atom_index[fragment.sites, 0], OCCUPANCY]
    return bool(occupancies.min() == occupancies.max() < 1)


def _waters(view: View, xyz: Floats, most: float) -> Cloud:
    """The waters around these points, each with no more occupancy than ``most``."""
    images = view.surroundings.images
    near = view.surroundings.ball(xyz, _WATER_RANGE)
    near = near[view.conformers.water[images.atom[near]]]
    near = near[~view.conformers.hydrogen[images.atom[near]]]
    occupancies = np.minimum(view.state.table[images.atom[near], OCCUPANCY], most)
    return view.density.cloud(images.atom[near], occupancies)._replace(xyz=images.xyz[near])
