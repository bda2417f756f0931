"""Adds a rotamer to a side chain or a ligand's arm, and to the neighbours that must make way.

The first conformer's ADPs have absorbed part of the missing one, which frozen atoms cannot show.
So the screen only ranks the candidates, and the best few that have difference density are offered
with no bound on their error. ``new_conformer.py`` says when one is then accepted.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from rrr_cctbx.core.arrays import Floats, Ints, Mask
from rrr_cctbx.search.crowding import crowding
from rrr_cctbx.search.drafting import BLANK, Draft, altered, present
from rrr_cctbx.search.move import Trial
from rrr_cctbx.search.moves.making_way import with_or_without_waters
from rrr_cctbx.search.moves.new_conformer import UNBOUNDED_ERROR, NewConformer
from rrr_cctbx.search.moves.side_chains.branches import CA_ROW, OUTER, STEM, Branch, branches
from rrr_cctbx.search.moves.side_chains.omit_site import (
    BranchConformers,
    Layout,
    OmitSite,
    Pair,
    conformers_of,
)
from rrr_cctbx.search.moves.side_chains.placing import place, pushed_sites
from rrr_cctbx.search.residues import altloc_run, can_split_in_two
from rrr_cctbx.search.view import View
from rrr_cctbx.state.table import OCCUPANCY
from rrr_cctbx.state.template import MOST_CONFORMERS

_REASON = "the difference density shows another rotamer"
STARTING_FRACTION = 0.25  # of the strongest conformer's occupancy, which the new one takes from it
_CLOSEST_CONTACT = 3.0  # Å between the heavy atoms of two rotamers that exist together


class _Plan(NamedTuple):
    """How a branch would get one more conformer, which starts as a copy of the strongest."""

    layout: Layout  # the new conformer is its last
    sites: Ints  # all that are to have the new altloc, which may include the main chain's


class _Plans:
    """The plans of all branches, and their best rotamers. Moves share them, to find partners."""

    def __init__(self, view: View) -> None:
        plans = {branch: _plan(view, branch) for branch in branches(view.template)}
        self.of_branch = {branch: plan for branch, plan in plans.items() if plan is not None}
        self.unsplit = {  # the branches that have one conformer so far, by their outer sites
            int(site): branch
            for branch, plan in self.of_branch.items()
            if len(plan.layout.altlocs) == 2
            for site in branch.sites[OUTER]
        }
        # Waters can make way for a new rotamer, and so can those branches, with their hydrogens.
        heavy_site = view.conformers.site[view.topology.carrier]
        self._yielding: Mask = view.conformers.water | np.isin(heavy_site, list(self.unsplit))
        self._pairs: dict[Branch, list[Pair]] = {}

    def pairs(self, view: View, branch: Branch) -> list[Pair]:
        """The best conformations for the strongest conformer and the new one, the best first.

        The cache needs no lock: two threads that both work them out get the same.
        """
        if branch not in self._pairs:
            layout = self.of_branch[branch].layout
            omit_site = OmitSite(view, layout, free_occupancies=True, yielding=self._yielding)
            strongest, new = int(np.argmax(layout.occupancies)), len(layout.altlocs) - 1
            most = view.settings.moves.new_rotamer_pairs
            found = omit_site.best_pairs((strongest, new), most, adding=True)
            self._pairs[branch] = list(found)
        return self._pairs[branch]


class NewRotamer(NewConformer):
    """Gives one branch another conformer."""

    def __init__(self, branch: Branch) -> None:
        self._branch = branch
        self.key, self.place = ("conformer", int(branch.sites[STEM])), branch.sites.tolist()

    def screen(self, view: View) -> Iterator[Trial]:
        """Offer each of the best rotamers alone, and again with the branches that it displaces."""
        for pair in view.shared(_Plans).pairs(view, self._branch):
            coupled = {self._branch: pair}
            yield from self._trials(view, coupled)
            while len(coupled) < view.settings.moves.coupled_branches:
                partner = _partner(view, coupled)
                if partner is None:
                    break
                branch, its_pair = partner
                coupled[branch] = its_pair
            if len(coupled) > 1:
                yield from self._trials(view, coupled)

    def _trials(self, view: View, coupled: dict[Branch, Pair]) -> Iterator[Trial]:
        """Give each of these branches its pair: beside the waters there, and instead of them."""
        sites: Draft = {}
        free = []
        for branch, pair in coupled.items():
            plan = view.shared(_Plans).of_branch[branch]
            sites |= _draft(view, plan, pair)
            free.append(branch.residue.all_sites if branch.residue.amino_acid else branch.sites)
            free.append(pushed_sites(view, plan.layout, pair))
        cost = sum(pair.cost for pair in coupled.values())
        for draft in with_or_without_waters(view, sites):
            yield self.trial(view, draft, np.concatenate(free), cost, UNBOUNDED_ERROR, _REASON)


def new_rotamers(view: View) -> list[NewRotamer]:
    """Propose another conformer for each branch that can take one."""
    return [NewRotamer(branch) for branch in view.shared(_Plans).of_branch]


def _plan(view: View, branch: Branch) -> _Plan | None:
    """Plan one more conformer for a branch, or return None if it cannot have one."""
    conformers = conformers_of(view, branch) if branch.residue.may_split else None
    if conformers is None or len(conformers.altlocs) >= MOST_CONFORMERS:
        return None
    if conformers.altlocs == [BLANK]:
        return _plan_second(view, branch, conformers)
    return _plan_further(view, branch, conformers)


def _plan_second(view: View, branch: Branch, conformers: BranchConformers) -> _Plan | None:
    """Plan to split a branch. A side chain is split from Cα, so that the main chain can give."""
    first_split_row = CA_ROW if branch.residue.amino_acid else STEM
    sites = branch.sites[first_split_row:]
    if not can_split_in_two(view.state, sites.tolist()):
        return None
    atoms = np.repeat(conformers.atoms, 2, axis=0)
    occupancies = np.array([1 - STARTING_FRACTION, STARTING_FRACTION])
    return _Plan(Layout(branch, [0, 1], atoms, occupancies, first_split_row), sites)


def _plan_further(view: View, branch: Branch, conformers: BranchConformers) -> _Plan | None:
    """Plan a third or later conformer, if the present ones do not reach into another residue."""
    altlocs, atoms = conformers
    run = altloc_run(view.state, branch.sites[OUTER])
    if len(altlocs) < 2 or not np.isin(run, branch.residue.all_sites).all():
        return None
    occupancies = view.state.table[atoms[:, -1], OCCUPANCY]
    strongest = np.argmax(occupancies)
    new_occupancy = STARTING_FRACTION * occupancies[strongest]
    occupancies[strongest] -= new_occupancy
    new_altloc = min(set(range(MOST_CONFORMERS)) - set(altlocs))
    split_in_stem = int(np.count_nonzero(np.isin(branch.sites[CA_ROW:STEM], run)))
    layout = Layout(
        branch=branch,
        altlocs=[*altlocs, new_altloc],
        atoms=np.vstack([atoms, atoms[strongest]]),
        occupancies=np.append(occupancies, new_occupancy),
        first_split_row=STEM - split_in_stem,
    )
    return _Plan(layout, run)


def _draft(view: View, plan: _Plan, pair: Pair) -> Draft:
    """Draft a plan's sites. An altloc that a site lacks starts as a copy of its strongest atom."""
    layout = plan.layout
    strongest = layout.altlocs[int(np.argmax(layout.occupancies))]
    sites: Draft = {}
    for site, rows in present(view.state, plan.sites).items():
        original = rows[strongest] if strongest in rows else next(iter(rows.values()))
        sites[site] = {
            altloc: altered(rows.get(altloc, original), occupancy=occupancy)
            for altloc, occupancy in zip(layout.altlocs, pair.occupancies, strict=True)
        }
    place(view, sites, layout, pair)
    return sites


def _partner(view: View, coupled: dict[Branch, Pair]) -> tuple[Branch, Pair] | None:
    """The branch that blocks the last of ``coupled``, and its best rotamer that makes room.

    Only a second conformer is followed up, and only if the first stays. The partner's pair is
    ordered so that the two rotamers that moved get the same altloc.
    """
    branch, pair = list(coupled.items())[-1]
    if len(pair.moved) != 2 or np.count_nonzero(pair.moved) != 1:
        return None
    k = int(np.argmax(pair.moved))
    blocker = _blocker(view, branch, pair.xyz[k], coupled)
    if blocker is None:
        return None
    occupied = np.vstack([each.xyz[k, OUTER] for each in coupled.values()])
    for its in view.shared(_Plans).pairs(view, blocker):
        if not its.moved[k]:
            its = its._replace(
                xyz=its.xyz[::-1], occupancies=its.occupancies[::-1], moved=its.moved[::-1]
            )
        if cdist(its.xyz[k, OUTER], occupied).min() > _CLOSEST_CONTACT:
            return blocker, its
    return None


def _blocker(view: View, branch: Branch, xyz: Floats, coupled: dict[Branch, Pair]) -> Branch | None:
    """The unsplit branch, not yet coupled, that a conformation clashes with most, if any does.

    Symmetry copies are left out.
    """
    unsplit = view.shared(_Plans).unsplit
    contacts = crowding(view, branch.sites[OUTER], xyz[None, OUTER])
    sites = view.conformers.site[view.topology.carrier[contacts.atoms[contacts.home]]]
    energies: dict[Branch, float] = defaultdict(float)
    for site, energy in zip(sites.tolist(), contacts.energies[0, contacts.home], strict=True):
        if site in unsplit and unsplit[site] not in coupled:
            energies[unsplit[site]] += energy
    worst = max(energies, key=energies.__getitem__, default=None)
    if worst is not None and energies[worst] > view.settings.moves.blocking_energy:
        return worst
    return None
