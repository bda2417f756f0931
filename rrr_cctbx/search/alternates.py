"""How well the data support each conformer of the finished model."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import linear_sum_assignment

from rrr_cctbx.numerics.arrays import Ints
from rrr_cctbx.refinement.table import OCCUPANCY
from rrr_cctbx.run.outcome import Alternate
from rrr_cctbx.search.drafting import present
from rrr_cctbx.search.engine import Search
from rrr_cctbx.search.moves.removal import Removal
from rrr_cctbx.search.residues import lettered_run, molecules
from rrr_cctbx.search.strain import Strain
from rrr_cctbx.search.view import View

# B values and positions take up about this share of what fixes an occupancy on frozen atoms.
_CORRELATED = 0.85


def alternates(search: Search) -> tuple[Alternate, ...]:
    """A conformer's evidence is the cost of removing it from its whole run of bonded conformers,
    once what is left has relaxed. Its atoms are those of the search's state."""
    view = search.view
    runs = list(_runs(view))
    moves = {
        (k, letter): Removal(run, letter)
        for k, (run, letters) in enumerate(runs)
        for letter in letters
    }
    search.relax([trial for trial in search.screen(moves.values()) if trial.doubt])
    found, graph, conformers = [], molecules(view.chemistry), view.conformers
    leader = conformers.residue[view.topology.carrier]
    for k, (run, letters) in enumerate(runs):
        table = view.topology.at[run]
        shares = {
            letter: float(view.state.table[table[0, letter], OCCUPANCY]) for letter in letters
        }
        for residue in dict.fromkeys(graph.of_site[site] for site in run.tolist()):
            sites = np.intersect1d(run, residue.all_sites)
            oldest = _nearest_the_input(view, sites, letters)
            for letter in letters:
                own = np.isin(conformers.site[view.topology.leader], sites) & (
                    conformers.letter == letter
                )
                cost = search.record[moves[k, letter].key][0].cost + view.shared(Strain)(run)
                found.append(
                    Alternate(
                        residue=residue.name,
                        altloc=conformers.letters[letter],
                        atoms=tuple(np.flatnonzero(own & (leader == residue.index)).tolist()),
                        new=letter not in oldest,
                        occupancy=shares[letter],
                        uncertainty=_uncertainty(view, table, letter, letters),
                        evidence=float(cost),
                    )
                )
    return tuple(found)


def _nearest_the_input(view: View, sites: Ints, letters: list[int]) -> list[int]:
    """One letter for each conformer that these sites came with."""
    chemistry = view.chemistry
    given = chemistry.table[np.unique(chemistry.prototype[sites], axis=1).T, :3]
    now = view.state.xyz[view.topology.at[sites][:, letters].T]
    misses = np.sum((given[:, None] - now) ** 2, axis=(2, 3))
    return [letters[k] for k in linear_sum_assignment(misses)[1]]


def _runs(view: View) -> Iterator[tuple[Ints, list[int]]]:
    """Runs of bonded sites that have the same letters, and more than one."""
    graph, seen = molecules(view.chemistry), set[int]()
    for site in graph.of_site:
        if site not in seen and len(run := lettered_run(view.state, [site])):
            seen.update(run.tolist())
            rows = present(view.state, filter(graph.of_site.__contains__, run.tolist()))
            for letters in sorted({tuple(sorted(own)) for own in rows.values() if len(own) > 1}):
                yield (
                    np.array([s for s, own in rows.items() if tuple(sorted(own)) == letters]),
                    list(letters),
                )


def _uncertainty(view: View, table: Ints, letter: int, letters: list[int]) -> float:
    """From the curvature of the misfit as this conformer trades occupancy with its nearest."""
    density, least = view.density, np.inf
    for other in set(letters) - {letter}:
        atoms, signs = table[:, [letter, other]].ravel(), np.tile([1.0, -1.0], len(table))
        least = min(least, density.norm(density.cloud(atoms, signs)))
    return float(min((max(least, 1e-9) * (1 - _CORRELATED)) ** -0.5, 0.5))
