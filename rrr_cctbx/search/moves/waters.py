"""Adds, removes, splits and joins waters, and sets their occupancies free.

Each atom of a water must gain ``Penalties.water``, and a refined occupancy more. A water
that does not show in 2mFo−DFc, or that nothing holds, is *faint*. It must gain
``faint_water_factor`` times as much to be built, and its removal may cost as many times more.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rrr_cctbx.core.arrays import Floats
from rrr_cctbx.search.best_map import BestMap
from rrr_cctbx.search.drafting import BLANK, SiteDraft, altered, drafted, halves, merged, present
from rrr_cctbx.search.move import Move, MoveKind, Trial
from rrr_cctbx.search.moves.spreads import is_elongated, long_axes
from rrr_cctbx.search.moves.vacating import kept_waters, open_to_water
from rrr_cctbx.search.moves.water_altlocs import best_altlocs
from rrr_cctbx.search.moves.water_sites import (
    CLOSEST_POLAR,
    HYDROGEN_BOND,
    clashing_atoms,
    heavy_neighbours,
    is_held,
    is_water_site,
    on_symmetry_elements,
    spare_sites,
)
from rrr_cctbx.search.peaks import peaks
from rrr_cctbx.search.residues import bare_waters, removable_waters
from rrr_cctbx.search.view import View
from rrr_cctbx.state.table import COLUMNS, LOG_B, OCCUPANCY

_PEAK = "a peak of the difference density"
_UNSUPPORTED = "the data do not support this water"
_FAINT = "this water does not show in 2mFo-DFc"
_LOOSE = "this water has no partner for a hydrogen bond, or a B far above its partners'"
_UNSEPARATED = "the data do not separate these conformers"
_ELONGATED = "its density is elongated"
_JOINED = "two waters that exclude each other were joined"

# Starting values, which the relaxation refines.
_LEAST_START = 0.1  # occupancy of a new water
_MOST_START = 0.95  # occupancy; a water that had 1 would not have it refined
_MOST_CLASHING_START = 0.75  # occupancy, low enough for the water to be given an altloc
_MOST_SECOND_START = 0.4  # occupancy of a water's second conformer
_B_EXPONENT = 0.6  # a full water with B / q^0.6 stands in for one with B and the occupancy q

# The error bound of a trial is one of these, in χ², plus a fraction of its estimated cost.
_PARTIAL_ERROR = 4.0  # for a new water with a refined occupancy
_FULL_ERROR = 8.0  # for a new water with full occupancy
_SECOND_CONFORMER_ERROR = 20.0
_REMOVAL_ERROR = 2.0
_MERGING_ERROR = 10.0
_FREEING_ERROR = 0.5  # for setting an occupancy free
_PAIRING_ERROR = 1.0
_ERROR_FRACTION = 0.4
# Freeing an occupancy gains about so many times the frozen estimate, because the water's B has
# hidden most of the excess.
_FREEING_GAIN_FACTOR = 4


class _Water(Move):
    """A move that changes the atoms of a water."""

    def _trials(
        self,
        view: View,
        site: int,
        rows: SiteDraft,
        reason: str,
        error_bound: float,
        cost: float | None = None,
    ) -> Iterator[Trial]:
        """Yield the trial that gives a water these rows, or nothing if there is no room for them.

        A water that gains an atom gets the best altlocs, as do the waters around it. If no ``cost``
        is given, it is read off the difference map with all atoms frozen.
        """
        sites, old = {site: rows}, present(view.state, [site])[site]
        if len(rows) > 1 and site not in bare_waters(view.template):
            return  # a water on a special position cannot be split
        if len(rows) > len(old):
            assignment = best_altlocs(view, site, rows)
            if assignment.energy_after > view.settings.moves.water_crowding_energy:
                return
            sites = assignment.sites
        change = drafted(view.state, sites)
        if cost is None:
            cost = view.density.cost(change)
        yield Trial.of(self, change, cost, error_bound + _ERROR_FRACTION * abs(cost), reason)

    def penalty(self, view: View, trial: Trial) -> float:
        """Charge for the atoms and refined occupancies that are added, or credit those removed."""
        coinciding = view.settings.moves.least_water_separation / 2
        increase, faint = 0.0, trial.reason in (_FAINT, _LOOSE)
        for site, old in present(view.state, trial.core).items():
            new = list(trial.change.rows[trial.change.site == site])
            newly_split = len(new) == 2 and len(old) < 2
            if newly_split and np.linalg.norm(new[0][:3] - new[1][:3]) < coinciding:
                return np.inf  # the two conformers have fallen together
            if len(new) > len(old):
                faint |= any(_objection(view, site, row, bool(old)) != _UNSUPPORTED for row in new)
            more = _building_penalty(view, new) - _building_penalty(view, list(old.values()))
            # A patch knows no symmetry, and so counts a water on an n-fold axis n times.
            increase += more * int(view.template.coincident[view.template.prototype[site, BLANK]])
        factor = view.settings.moves.faint_water_factor if faint else 1.0
        if increase > 0:  # the model gains parameters, and pays for them in full
            return factor * increase
        if increase < 0:  # it loses some, and gets back only a part, so that they stay away
            return factor * view.penalties.hysteresis * increase
        return view.penalties.relabelling  # it has as many as before


def _objection(view: View, site: int, row: Floats, in_model: bool = True) -> str:
    """The reason that removing one atom of a water would have."""
    settings, (height,) = view.settings.moves, view.shared(BestMap)(row[None, :3])
    if height < (settings.least_water_height if in_model else settings.unbuilt_water_height):
        return _FAINT
    return _UNSUPPORTED if is_held(view, site, row[:3], np.exp(row[LOG_B])) else _LOOSE


def _building_penalty(view: View, rows: list[Floats]) -> float:
    """What a water with these rows would have to gain, in χ², to be built from nothing."""
    penalty = view.penalties.water * len(rows)
    if rows and rows[0][OCCUPANCY] < 1:
        penalty += view.penalties.free_occupancy
    return penalty


class NewWater(_Water):
    """Explains a peak by a water of its own, or by a second conformer of a water in its way.

    ``site`` is an unused one of the template's spare waters. A ``prominent`` peak is too high to be
    a ripple of another.
    """

    def __init__(self, xyz: Floats, site: int, prominent: bool) -> None:
        self._xyz, self._site, self._prominent = xyz, site, prominent
        self.key = "water", site, *xyz.round(1).tolist()

    def screen(self, view: View) -> Iterator[Trial]:
        """Offer a partial water; a full one if nothing clashes; and second conformers."""
        occupancy, b = self._fitted(view)
        row = np.zeros(COLUMNS)
        row[:3], row[LOG_B], row[OCCUPANCY] = self._xyz, np.log(b), occupancy
        clashing, in_model = clashing_atoms(view, self._xyz)

        most = _MOST_CLASHING_START if len(clashing) else _MOST_START
        partial = altered(row, occupancy=min(occupancy, most))
        yield from self._trials(view, self._site, {BLANK: partial}, _PEAK, _PARTIAL_ERROR)

        if not len(clashing):
            full = altered(row, occupancy=1.0, b=b / occupancy**_B_EXPONENT)
            for trial in self._trials(view, self._site, {BLANK: full}, _PEAK, _FULL_ERROR):
                # One that gains twice its penalty on frozen atoms is taken without being relaxed.
                obvious = self._prominent and trial.cost < -2 * view.penalties.water
                yield replace(trial, trusted=obvious)

        clashing_sites = set(view.conformers.site[clashing[in_model]].tolist())
        for host in sorted(clashing_sites & bare_waters(view.template)):
            yield from self._as_second_conformer(view, host, occupancy)

    def _fitted(self, view: View) -> tuple[float, float]:
        """The occupancy and B in Å² that fit the peak best, among the difference map's B values.

        An atom a of weight w gains 2 w ⟨residual, a⟩ − w² ‖a‖², most at w = ⟨residual, a⟩ / ‖a‖².
        """
        density = view.density
        strength = density.strength[view.template.prototype[self._site, BLANK]]
        rungs = range(len(density.ladder))
        residual = np.array([density.residual_at(self._xyz[None], rung)[0] for rung in rungs])
        norms = np.array([density.overlap(0.0, 2 * b) for b in density.ladder])
        occupancies = np.clip(residual / norms / strength, _LEAST_START, _MOST_START)
        weights = occupancies * strength
        best = np.argmax(weights * (2 * residual - weights * norms))
        return occupancies[best], density.ladder[best]

    def _as_second_conformer(self, view: View, host: int, occupancy: float) -> Iterator[Trial]:
        """Offer the peak as the second conformer of a water that has one.

        That water has shifted toward the peak, so an estimated loss is not believed.
        """
        first, *others = present(view.state, [host])[host].values()
        if others:
            return
        second = altered(first, self._xyz, occupancy=min(occupancy, _MOST_SECOND_START))
        first = altered(first, occupancy=min(first[OCCUPANCY], 1 - second[OCCUPANCY]))
        rows = {0: first, 1: second}
        for trial in self._trials(view, host, rows, _PEAK, _SECOND_CONFORMER_ERROR):
            yield replace(trial, cost=min(trial.cost, 0.0))


class Revision(_Water):
    """Reconsiders a water of the model: its number of conformers, and its occupancy."""

    def __init__(self, site: int) -> None:
        self._site = site
        self.key = "revision", site

    def screen(self, view: View) -> Iterator[Trial]:
        """Offer to remove each atom, to merge two, to split one, or to free a full occupancy."""
        site, rows = self._site, present(view.state, [self._site])[self._site]
        for altloc, own in rows.items():
            rest = {k: row for k, row in rows.items() if k != altloc}
            yield from self._trials(view, site, rest, _objection(view, site, own), _REMOVAL_ERROR)

        (altloc, first), *others = rows.items()
        if len(rows) == 2:
            ((_, second),) = others
            if np.linalg.norm(first[:3] - second[:3]) < view.settings.moves.one_peak_distance:
                one = {BLANK: merged([first, second])}
                yield from self._trials(view, site, one, _UNSEPARATED, _MERGING_ERROR)
        if len(rows) == 1 and is_elongated(view, site):
            two = dict(enumerate(halves(first, view.shared(long_axes)[site])))
            error_bound = 2 * view.penalties.water  # wide enough to have it relaxed
            yield from self._trials(view, site, two, _ELONGATED, error_bound, cost=0.0)
        if altloc == BLANK and first[OCCUPANCY] == 1:
            yield from self._with_free_occupancy(view, first)
        if len(rows) == 1 and altloc != BLANK:
            yield from self._with_half_of_a_neighbour(view, altloc, first)

    def _with_half_of_a_neighbour(self, view: View, altloc: int, row: Floats) -> Iterator[Trial]:
        """Offer a lone water half of the nearer conformer of a split water beside it.

        Two split waters in a row have inner conformers that one atom can stand in for. No other
        move parts it, since the halves belong to different waters.
        """
        images, (near, distances) = view.surroundings.images, heavy_neighbours(view, row[:3])
        for image in near[distances < 2 * view.settings.moves.one_peak_distance].tolist():
            atom, operator = images.atom[image], images.operators[images.operator[image]]
            site, its = int(view.conformers.site[atom]), int(view.conformers.altloc[atom])
            rows = present(view.state, [site])[site]
            if its == altloc or rows.keys() != {its, altloc} or site not in _editable_waters(view):
                continue
            # The halves are made in the neighbour's own symmetry copy, and start isotropic.
            rotation, shift = operator[:, :3], operator[:, 3]
            inner, outer = altered(rows[its], b=np.exp(rows[its][LOG_B])), rows[altloc]
            taken, left = halves(inner, (outer[:3] - (row[:3] - shift) @ rotation) / 3)
            taken[:3] = rotation @ taken[:3] + shift
            sites = {self._site: {altloc: row, its: taken}, site: {altloc: left, its: outer}}
            change = drafted(view.state, sites)
            yield Trial.of(self, change, 0.0, 2 * view.penalties.water, _ELONGATED)

    def _with_free_occupancy(self, view: View, row: Floats) -> Iterator[Trial]:
        """Offer to refine the occupancy of a full water, if its difference density is negative.

        On frozen atoms, the best occupancy of the atom a gains ⟨residual, a⟩² / ‖a‖².
        """
        density, atom = view.density, view.topology.atom_index[self._site, 0]
        residual = density.pull[atom]
        if residual < 0:
            strength = density.strength[view.topology.prototype_index[atom]]
            norm = strength**2 * density.overlap(0.0, 2 * density.b[atom])
            gain = float(_FREEING_GAIN_FACTOR * residual**2 / norm)
            rows = {BLANK: altered(row, occupancy=_MOST_START)}
            yield from self._trials(view, self._site, rows, "", _FREEING_ERROR, cost=-gain)


class Pairing(_Water):
    """Joins two lone waters that exclude each other as the conformers of one.

    A *lone* water has an altloc and one atom. Once joined, their occupancies add up to at most 1,
    and their altlocs can be exchanged. ``xyz`` is the place of ``other``, or of its symmetry copy.
    """

    def __init__(self, view: View, atom: int, other: int, xyz: Floats) -> None:
        self._atoms, self._xyz = [atom, other], xyz
        self.key = "pairing", *view.conformers.site[self._atoms].tolist()

    def screen(self, view: View) -> Iterator[Trial]:
        """Offer to move the second atom to the site of the first, which changes no density."""
        host, guest = view.conformers.site[self._atoms].tolist()
        first, second = view.state.table[self._atoms]
        if not np.allclose(second[:3], self._xyz):
            # A symmetry copy's anisotropy is turned another way, so the ADP starts afresh.
            second = altered(second, self._xyz, b=np.exp(second[LOG_B]))
        rows = dict(zip(view.conformers.altloc[self._atoms].tolist(), (first, second), strict=True))
        change = drafted(view.state, {host: rows, guest: {}})
        yield Trial.of(self, change, 0.0, _PAIRING_ERROR, _JOINED)


def water_peaks(view: View, least: float) -> tuple[Floats, Floats]:
    """The peaks where a bound water would gain ``least`` χ², and their gains, the best first."""
    xyz, gains = on_symmetry_elements(view, *peaks(view, least, HYDROGEN_BOND))
    possible = np.array([is_water_site(view, point) for point in xyz], dtype=bool)
    return xyz[possible], gains[possible]


def new_waters(view: View) -> list[NewWater]:
    """Propose a water at each peak, for as long as the template has spare ones."""
    settings = view.settings.moves
    points, gains = water_peaks(view, settings.water_peak_fraction * view.penalties.water)
    seen = view.shared(BestMap)(points) >= settings.unbuilt_water_height
    seen &= open_to_water(view, points)
    points, gains = points[seen], gains[seen]
    return [
        NewWater(xyz, site, prominent=bool(gain > settings.ripple_fraction * gains[0]))
        for xyz, gain, site in zip(points, gains, spare_sites(view, points), strict=True)
        if site is not None
    ]


def pairings(view: View) -> Iterator[Pairing]:
    """Propose to join each two lone waters that have different altlocs, and would else clash."""
    conformers, images = view.conformers, view.surroundings.images
    lone = view.topology.lone_waters & np.isin(conformers.site, _editable_waters(view))
    for atom in np.flatnonzero(lone).tolist():
        near, distances = heavy_neighbours(view, view.state.xyz[atom])
        others = images.atom[near]
        later_altloc = conformers.altloc[others] > conformers.altloc[atom]  # each pair once
        for k in np.flatnonzero(lone[others] & later_altloc & (distances < CLOSEST_POLAR)):
            yield Pairing(view, atom, int(others[k]), images.xyz[near[k]])


def revisions(view: View) -> list[Move]:
    """Propose every change to the waters that the model has."""
    sites = removable_waters(view.template).intersection(view.conformers.site.tolist())
    return [*map(Revision, sorted(sites - kept_waters(view))), *pairings(view)]


def _editable_waters(view: View) -> list[int]:
    """The sites of the waters that are in the model, and that moves may edit."""
    return sorted(bare_waters(view.template).intersection(view.conformers.site.tolist()))


WATERS = MoveKind(new_waters, rounds=4)
