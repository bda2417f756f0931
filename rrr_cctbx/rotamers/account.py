"""Which side chains differ from the input's by more than their labels, in plain words."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from rrr_cctbx.arrays import Floats, Ints
from rrr_cctbx.relax.topology import Topology
from rrr_cctbx.rotamers.splits import OUTER, split_side_chains
from rrr_cctbx.rotamers.torsions import MOVED


class Rebuilt(NamedTuple):
    atoms: Ints  # the outer heavy atoms of those side chains, in all conformers
    words: tuple[str, ...]


def rebuilt_side_chains(topology: Topology, before: Floats, after: Floats) -> Rebuilt:
    """Those with an atom that no choice of labels brings near its place in ``before``.

    Zeros in ``before`` stand for atoms that the input did not have.
    """
    conformers, atoms, words = topology.conformers, [], []
    for split in split_side_chains(topology, None):
        outer = split.atoms[:, OUTER]
        if not before[outer].any(axis=2).all():
            continue
        costs = [cdist(before[site], after[site]) for site in outer.T]
        if max(cost[linear_sum_assignment(cost**2)].max() for cost in costs) > MOVED:
            moves = np.linalg.norm(after[outer] - before[outer], axis=2).max(axis=1)
            parts = [
                f"conformer {conformers.letters[conformers.letter[atom]]} moved by {move:.1f} Å"
                for atom, move in zip(outer[:, 0], moves, strict=True)
                if move > MOVED
            ]
            atoms += outer.ravel().tolist()
            words.append(f"{conformers.residue_names[outer[0, 0]]}: {', '.join(parts)}")
    return Rebuilt(np.array(atoms, dtype=np.int64), tuple(words))
