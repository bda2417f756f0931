"""Splits a side chain or a residue in two, if its atoms are drawn out along one line.

Two conformers that lie close together refine as one with prolate ADPs. A *spread* replaces each
such atom by two halves on its long axis. The *step* is the vector from one half to the other.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rrr_cctbx.core.arrays import Floats
from rrr_cctbx.model.atoms import B_PER_U
from rrr_cctbx.search.drafting import BLANK, Draft, halves, present
from rrr_cctbx.search.move import Trial
from rrr_cctbx.search.moves.new_conformer import NewConformer
from rrr_cctbx.search.residues import Residue, can_split_in_two, molecules
from rrr_cctbx.search.view import View
from rrr_cctbx.state.table import OCCUPANCY

_REASON = "two conformers fit the data better than one that is drawn out"
_SHORTEST_STEP = 0.15  # Å to start from; halves that coincided would have no gradient to part them
_LONGEST_STEP = 1.4  # Å to start from
_ERROR_BOUND = 1e3  # χ²; it is wide because the screen has no estimate of the gain


class Halving(NamedTuple):
    """How some atoms are to be split in two."""

    steps: dict[int, Floats]  # by site, in Å from the first half to the second
    fraction: float  # of each atom's occupancy that goes to its second half


class Spread(NewConformer):
    """Splits each atom of some bonded sites along its long axis."""

    def __init__(self, halving: Halving) -> None:
        self._halving = halving
        self.key = "spread", min(halving.steps), len(halving.steps)
        self.place = [int(site) for site in halving.steps]

    def screen(self, view: View) -> Iterator[Trial]:
        """Offer the split with no estimate, since frozen halves have nearly the same density."""
        sites, bonded = halved(view, self._halving), molecules(view.template).bonded
        free = np.unique([other for site in sites for other in (site, *bonded[site])])
        yield self.trial(view, sites, free, 0.0, _ERROR_BOUND, _REASON)


def spreads(view: View) -> Iterator[Spread]:
    """Propose to split a side chain with its Cα, or a whole residue with its two peptides.

    The first needs an elongated atom in the side chain, and the second one in the main chain.
    """
    steps = view.shared(long_axes)
    for residue in molecules(view.template).residues:
        if not (residue.amino_acid and residue.may_split):
            continue
        main_chain = [residue.sites[name] for name in ("N", "CA", "C", "O")]
        side_chain = [site for site in residue.sites.values() if site not in main_chain]
        for sites, judged in (
            ([residue.sites["CA"], *side_chain], side_chain),
            (with_peptides(view, residue), main_chain),
        ):
            unsplit = [site for site in sites if site in steps]
            elongated = any(is_elongated(view, site) for site in judged if site in steps)
            if elongated and can_split_in_two(view.state, unsplit):
                yield Spread(aligned_halving(view, unsplit))


def long_axes(view: View) -> dict[int, Floats]:
    """For each heavy site with one atom, the step between two halves that have its anisotropy.

    Equal halves that lie d apart add 8π² d² / 4 to B along their line. The anisotropy is the
    traceless part of the tensor, whose largest eigenvalue λ is two thirds of that. So
    d = 2 √(1.5 λ / 8π²). The sign of a step is arbitrary.
    """
    conformers = view.conformers
    single = conformers.alone
    atoms = np.flatnonzero(single & ~conformers.hydrogen)
    values, vectors = np.linalg.eigh(view.density.wanted_anisotropy(atoms))
    largest, direction = values[:, -1], vectors[:, :, -1]
    lengths = 2 * np.sqrt(np.maximum(1.5 * largest, 0) / B_PER_U)
    steps = direction * np.clip(lengths, _SHORTEST_STEP, _LONGEST_STEP)[:, None]
    return dict(zip(conformers.site[atoms].tolist(), steps, strict=True))


def is_elongated(view: View, site: int) -> bool:
    """Whether the one atom of a heavy site is drawn out enough to be tried as two."""
    step = view.shared(long_axes)[site]
    return bool(np.linalg.norm(step) > view.settings.moves.least_elongation)


def aligned_halving(view: View, sites: list[int]) -> Halving:
    """Give each site's step the sign of its neighbours', so that bonded halves move together.

    The signs spread along the bonds. They start from the neighbours that have conformers already,
    whose occupancy is followed too, and otherwise from the longest step.
    """
    bonded, axes = molecules(view.template).bonded, view.shared(long_axes)
    outside = {other for site in sites for other in bonded[site]} - {*sites, -1}
    split = {
        site: rows for site, rows in present(view.state, outside).items() if rows.keys() >= {0, 1}
    }
    steps: dict[int, Floats] = {site: (rows[1] - rows[0])[:3] for site, rows in split.items()}
    fraction = float(np.mean([rows[1][OCCUPANCY] for rows in split.values()])) if split else 0.5

    longest_first = sorted(sites, key=lambda site: -np.linalg.norm(axes[site]))
    waiting = dict.fromkeys(longest_first)  # an ordered set
    queue = deque(other for site in steps for other in bonded[site])
    while waiting:
        site = queue.popleft() if queue else next(iter(waiting))
        if site in waiting:
            del waiting[site]
            agreement = sum(steps[other] @ axes[site] for other in bonded[site] if other in steps)
            steps[site] = axes[site] * (-1 if agreement < 0 else 1)
            queue.extend(bonded[site])
    return Halving({site: steps[site] for site in sites}, fraction)


def halved(view: View, halving: Halving) -> Draft:
    """Draft the halves of these blank atoms, under the first two altlocs."""
    return {
        site: dict(enumerate(halves(rows[BLANK], halving.steps[site], halving.fraction)))
        for site, rows in present(view.state, halving.steps).items()
    }


def with_peptides(view: View, residue: Residue) -> list[int]:
    """The sites of a residue, with C and O of the one before it and N of the one after."""
    graph, sites = molecules(view.template), list(residue.sites.values())
    for end, names in ("N", ("C", "O")), ("C", ("N",)):
        neighbour = graph.beside(residue, end) if residue.amino_acid else None
        if neighbour and neighbour.may_split:
            sites += [neighbour.sites[name] for name in names]
    return sites
