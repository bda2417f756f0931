"""Divides a model's sites into blocks, within which no altloc is cheap to turn.

Altlocs are relative, and hold only along chains of strong couplings. The division has three steps:

1. Sites that every cheap rival treats alike, turning all of them or none, are on one *side*.
2. Sites on one side that bonds join are one *piece*.
3. Pieces on one side that would clash if just one of them were turned are one *block*.

The sure groups of a block are what the user sees as a network.

``certainty.py`` passes the *steady* sites as ``resolved``, so a site that has slid counts here as
unresolved.
"""

from collections.abc import Iterable

import numpy as np

from rrr_cctbx.analysis.parts import Parts
from rrr_cctbx.analysis.rivals import (
    Rival,
    Rivals,
    exchanges_of,
    least_cost,
    recorded_trials,
    unfitted_fraction,
)
from rrr_cctbx.core.arrays import Floats, Ints, Mask
from rrr_cctbx.core.sparse import components, sums
from rrr_cctbx.search.crowding import YIELDING
from rrr_cctbx.search.engine import Search, within_effort
from rrr_cctbx.search.moves.altlocs.exchange import Exchange
from rrr_cctbx.search.view import View
from rrr_cctbx.state.state import State

_PROBING_PASSES = 2  # the rivals that one pass finds may cut out new pieces for the next
_FOLLOWING_PASSES = 3  # in each, a side spreads by a bond or two to unresolved sites
_CODE_RANGE = 1 << 40  # so wide that the sums of two sets of random codes all but never agree
_NO_SIDE = 0


def find_rivals(search: Search, parts: Parts, resolved: Mask) -> list[Rival]:
    """Try the exchanges that the search may have passed over; return all rivals, cheapest first.

    Each part is turned on its own, and then each piece. The trials join the search's record.
    """
    rivals = Rivals(search, parts)
    _screen_exchanges(search, _each_set(parts.of_site, resolved))
    for _ in range(_PROBING_PASSES):
        side = _sides(search.view, parts, rivals.cheapest_first(), resolved)
        _screen_exchanges(search, _each_set(_joined(side, parts.bonds), resolved))
    _relax_undecided(search)
    return rivals.cheapest_first()


def blocks(view: View, parts: Parts, rivals: list[Rival], resolved: Mask) -> Ints:
    """Return the block of each site."""
    side = _sides(view, parts, rivals, resolved)
    piece = _joined(side, parts.bonds)
    limit = view.settings.analysis.sure_margin / unfitted_fraction(view)
    contacts = _tight_contacts(view, piece, limit)
    return _joined(side, np.vstack([parts.bonds, contacts]))


def partners(view: View, parts: Parts, resolved: Mask) -> Ints:
    """Return the (k, 2) pairs of resolved sites whose altlocs matter to each other, however little.

    Bonds join them through sites that have altlocs, or they would touch under other altlocs.
    """
    sites = np.flatnonzero(resolved)
    stretch = components(parts.bonds, len(resolved))[sites]
    order = np.argsort(stretch, kind="stable")
    chained = np.column_stack([sites[order[:-1]], sites[order[1:]]])[np.diff(stretch[order]) == 0]
    each_site = np.arange(len(resolved))
    touching = _tight_contacts(view, each_site, view.penalties.relabelling)
    return np.vstack([chained, touching[resolved[touching].all(axis=1)]])


def weak_link(view: View, bonds: Ints, block_of_site: Ints, block: int) -> str | None:
    """Name the bond from a block to the largest one beside it: "A 12 Cys C – A 13 Thr N"."""
    leaving = bonds[np.count_nonzero(block_of_site[bonds] == block, axis=1) == 1]
    if not len(leaving):
        return None
    block_size = np.bincount(block_of_site)
    ends = leaving[np.argmax(block_size[block_of_site[leaving]].sum(axis=1))]
    atoms, conformers = view.topology.atom_index[ends].max(axis=1), view.conformers
    return " – ".join(f"{conformers.residue_names[a]} {conformers.atom_names[a]}" for a in atoms)


def _each_set(set_of_site: Ints, resolved: Mask) -> Iterable[Mask]:
    """Yield the sites of each part or piece that has a resolved one."""
    return (set_of_site == number for number in np.unique(set_of_site[resolved]))


def _screen_exchanges(search: Search, sets: Iterable[Mask]) -> None:
    search.screen([move for sites in sets for move in exchanges_of(search.view, sites)])


def _relax_undecided(search: Search) -> None:
    """Relax the screened exchanges that are cheap only if the screen has overestimated them.

    The effort is limited to as many sites as the input has atoms. The dearest go first, as they are
    the likeliest to prove not cheap.
    """
    settings = search.view.settings
    margin = settings.analysis.sure_margin / unfitted_fraction(search.view)
    undecided = [
        trial
        for trial in recorded_trials(search)
        if isinstance(trial.move, Exchange) and trial.error_bound != 0 and len(trial.turned)
        if least_cost(trial, settings) < margin < trial.cost
    ]
    undecided.sort(key=lambda trial: -trial.cost)
    search.relax(within_effort(search.view.template.given_count, undecided))


def _sides(view: View, parts: Parts, rivals: list[Rival], resolved: Mask) -> Ints:
    """Give each site a number, which is equal for sites that every cheap rival treats alike.

    Each cheap rival has a random code, and a site's number is 1 plus the codes of those that turn
    it. Whether a rival turns an unresolved site means nothing. So in a part that has resolved ones,
    such a site takes the side of a bonded neighbour, or else has ``_NO_SIDE``.
    """
    cheap = [rival for rival in rivals if rival.cost < view.settings.analysis.sure_margin]
    codes = view.random("sides").integers(_CODE_RANGE, size=len(cheap))
    side = np.ones(len(resolved), dtype=np.int64)
    for code, rival in zip(codes, cheap, strict=True):
        side[rival.turned] += code
    side[~resolved & np.isin(parts.of_site, parts.of_site[resolved])] = _NO_SIDE
    first, second = parts.bonds.T
    for _ in range(_FOLLOWING_PASSES):
        for site, neighbour in (first, second), (second, first):
            follows = (side[site] == _NO_SIDE) & (side[neighbour] != _NO_SIDE)
            side[site[follows]] = side[neighbour[follows]]
    return side


def _joined(side: Ints, links: Ints) -> Ints:
    """Number the sets of sites that are connected by those (k, 2) links that stay on one side."""
    first, second = side[links].T
    return components(links[(first == second) & (first != _NO_SIDE)], len(side))


def _tight_contacts(view: View, piece: Ints, limit: float) -> Ints:
    """Return a (k, 2) link for each pair of pieces that would clash if one of them were turned.

    The clash must cost ``limit`` χ² even after both pieces have given way.
    """
    atoms, rise = _rise_of_contacts(view.state)
    sites = view.conformers.site[view.topology.leader[atoms]]
    low, high = np.sort(piece[sites], axis=1).T
    _, first_contact, pair_of_contact = np.unique(
        low * len(piece) + high, return_index=True, return_inverse=True
    )
    cost = YIELDING * view.relaxer.strategy.contacts * sums(pair_of_contact, rise)
    return sites[first_contact[cost >= limit]]


def _rise_of_contacts(state: State) -> tuple[Ints, Floats]:
    """Return the (k, 2) contacts between atoms that have altlocs, and what a turn would cost each.

    That is the rise of the repulsion, weight · overlap⁴, if the worst other conformer of the second
    atom took its place.
    """
    contacts, conformers = state.contacts, state.topology.conformers
    have_altlocs = (conformers.altloc[contacts.pairs[:, :2]] >= 0).all(axis=1)
    first, second, operator = contacts.pairs[have_altlocs].T
    reach, weight = contacts.values[have_altlocs].T
    rotation, shift = contacts.operators[operator][:, :, :3], contacts.operators[operator][:, :, 3]

    partners = conformers.by_altloc[second]  # (k, altlocs) each conformer of the second, or −1
    images = np.einsum("nab,nkb->nka", rotation, state.xyz[partners]) + shift[:, None]
    overlap = reach[:, None] - np.linalg.norm(images - state.xyz[first][:, None], axis=2)
    energy = weight[:, None] * np.maximum(overlap, 0) ** 4
    is_present = partners == second[:, None]
    present = np.where(is_present, energy, 0).sum(axis=1)
    worst_other = np.where((partners >= 0) & ~is_present, energy, 0).max(axis=1)
    return np.column_stack([first, second]), worst_other - present
