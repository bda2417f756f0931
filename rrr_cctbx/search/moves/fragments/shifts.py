"""Splits a stretch of a chain in two, if the difference density shows it again a little way off.

A second conformer 1 or 2 Å from the first has no peaks of its own, and no one residue can follow it
while its neighbours stay. But it leaves a little density on the same side of every atom, which adds
up over a few residues. So every stretch is matched with the map under every *shift*.
"""

import functools
from collections.abc import Iterator

import numpy as np

from rrr_cctbx.core.arrays import Floats, Ints, Mask
from rrr_cctbx.search.bonds import depths
from rrr_cctbx.search.drafting import BLANK
from rrr_cctbx.search.move import Trial
from rrr_cctbx.search.moves.fragments.moved import STARTING_FRACTION, MovedFragment, might_pay
from rrr_cctbx.search.moves.new_conformer import UNBOUNDED_ERROR
from rrr_cctbx.search.moves.spreads import Halving, halved, with_peptides
from rrr_cctbx.search.residues import Residue, can_split_in_two, molecules
from rrr_cctbx.search.view import View
from rrr_cctbx.state.template import ModelTemplate

_REASON = "the difference density shows this stretch of the chain shifted"
_MATCHED = "N", "CA", "C", "O", "CB"  # the rest of an amino acid may go its own way
_TAPER = 4  # bonds from the rest of the chain, at which an atom starts with the whole shift

# How finely the shifts are sampled.
_LENGTHS = 1.0, 1.6  # Å
_DIRECTIONS = 40
_STRETCH_LENGTHS = range(2, 6)  # residues


class Shift(MovedFragment):
    """Splits some consecutive residues along one vector, which fades toward their ends."""

    def __init__(self, residues: list[Residue], vector: Floats) -> None:
        self._residues, self._vector = residues, vector
        self.key = "shift", residues[0].index, len(residues)
        self.place = [int(site) for residue in residues for site in residue.all_sites]

    def screen(self, view: View) -> Iterator[Trial]:
        """Offer the split with no estimate, since frozen halves have nearly the same density."""
        graph = molecules(view.template)
        own = {site for residue in self._residues for site in with_peptides(view, residue)}
        inside = graph._replace(bonded={site: graph.bonded[site] for site in own})
        from_ends = [depths(inside, s) for s in sorted(own) if not own.issuperset(graph.bonded[s])]
        depth = {s: min([_TAPER, *(end.get(s, _TAPER) + 1 for end in from_ends)]) for s in own}

        # Atoms that are split already stay, and may cut the stretch. Its greatest part is taken.
        unsplit = {site for site in own if can_split_in_two(view.state, [site])}
        joined = graph._replace(bonded={s: [*unsplit.intersection(graph.bonded[s])] for s in own})
        part = max((depths(joined, site) for site in sorted(unsplit)), key=len, default={})
        if part:
            steps: dict[int, Floats] = {
                site: self._vector * depth[site] / _TAPER for site in sorted(part)
            }
            sites = halved(view, Halving(steps, STARTING_FRACTION))
            free = np.unique([other for site in sites for other in (site, *graph.bonded[site])])
            yield self.trial(view, sites, free, 0.0, UNBOUNDED_ERROR, _REASON)

    def are_apart(self, view: View, sites: Ints, first: Floats, second: Floats) -> Mask:
        """Ask for half of what sets conformers apart, since the shift fades toward both ends."""
        return np.linalg.norm(first - second, axis=1) >= view.settings.moves.least_separation / 2


def shifts(view: View) -> Iterator[Shift]:
    """Propose the best stretches that do not overlap, each with a residue on either side."""
    for chain in _chains(view.template):
        gains, norms, counts = (
            np.cumsum(np.concatenate([0 * each[:1], each]), axis=0)
            for each in _matches(view, chain)
        )
        found = []
        for length in _STRETCH_LENGTHS[: len(chain) - 1]:
            gain, norm, count = (each[length:] - each[:-length] for each in (gains, norms, counts))
            sigmas = gain / np.sqrt(norm + 1e-9)
            for first in np.flatnonzero(might_pay(view, sigmas.max(axis=1), count)).tolist():
                found.append((-sigmas[first].max(), first, first + length, sigmas[first].argmax()))
        taken = np.zeros(len(chain), dtype=bool)
        for _, first, end, shift in sorted(found):
            if not taken[first:end].any():
                taken[first:end] = True
                yield Shift(chain[max(first - 1, 0) : end + 1], _vectors()[shift])


@functools.lru_cache(maxsize=2)
def _chains(template: ModelTemplate) -> list[list[Residue]]:
    """The runs of two or more bonded residues of a polymer that may be split."""
    graph, chains = molecules(template), list[list[Residue]]()
    for residue in graph.residues:
        sites = residue.sites.values()
        if residue.may_split and template.prototypes.polymer[template.prototype[min(sites), -1]]:
            neighbours = {graph.of_site.get(o) for site in sites for o in graph.bonded[site]}
            if not chains or chains[-1][-1] not in neighbours:
                chains.append([])
            chains[-1].append(residue)
    return [chain for chain in chains if len(chain) > 1]


@functools.cache
def _vectors() -> Floats:
    """The shifts in Å. Their directions lie on a Fibonacci spiral, which is nearly even."""
    k = np.arange(_DIRECTIONS) + 0.5
    z, turn = 1 - 2 * k / _DIRECTIONS, np.pi * (1 + np.sqrt(5)) * k
    across = np.sqrt(1 - z**2)
    directions = np.column_stack([across * np.cos(turn), across * np.sin(turn), z])
    return np.vstack([length * directions for length in _LENGTHS])


def _matches(view: View, chain: list[Residue]) -> tuple[Floats, Floats, Ints]:
    """⟨residual, δ⟩ and ‖δ‖² for each residue and shift, and the number of atoms that δ moves."""
    density, vectors = view.density, _vectors()
    owner, sites = np.array(
        [
            (k, site)
            for k, residue in enumerate(chain)
            for name, site in residue.sites.items()
            if name in _MATCHED or not residue.amino_acid
        ]
    ).T
    atoms = view.topology.atom_index[sites].max(axis=1)
    unsplit = (atoms >= 0) & (view.conformers.altloc[atoms] == BLANK)
    owner, atoms = owner[unsplit], atoms[unsplit]
    rungs = np.argmin(np.abs(np.log(density.b[atoms, None] / density.ladder)), axis=1)
    gains, norms = np.zeros((2, len(chain), len(vectors)))
    for rung in np.unique(rungs).tolist():
        own, b = atoms[rungs == rung], 2 * density.ladder[rung]
        xyz = view.state.xyz[own, None]
        strength = density.strength[view.topology.prototype_index[own], None]
        rise = density.residual_at(xyz + vectors, rung) - density.residual_at(xyz, rung)
        norm = 2 * (density.overlap(0.0, b) - density.overlap(np.linalg.norm(vectors, axis=1), b))
        np.add.at(gains, owner[rungs == rung], strength * rise)
        np.add.at(norms, owner[rungs == rung], strength**2 * norm)
    return gains, norms, np.bincount(owner, minlength=len(chain))
