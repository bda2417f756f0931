"""Disulfides: pair the sulfur atoms in the cheapest way, and bond each pair."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import LinearConstraint, milp
from scipy.sparse import coo_array

from rrr_cctbx.arrays import Floats, Ints
from rrr_cctbx.projections.distances import Distances


@dataclass(frozen=True)
class Disulfides:
    """Some perfect matching of the replicas has low ≤ |r₁ − S r₂| ≤ high for all its pairs.

    Give each conformer its own instance. A sulfur bonded to its own symmetry mate stands twice.
    """

    atoms: Ints  # (2n,)
    low: float  # Å
    high: float
    operators: Floats  # (k, 3, 4) the choices for S, closed under inversion, the identity first

    def project(self, replicas: Floats) -> Floats:
        bonds = self.matching(replicas)
        nearest = np.empty_like(replicas)
        nearest[bonds.atoms] = bonds.project(replicas[bonds.atoms])
        return nearest

    def matching(self, replicas: Floats) -> Distances:
        """The bonds that take the least movement to make, between indices into ``replicas``."""
        images = replicas @ self.operators[:, :, :3].transpose(0, 2, 1)
        images += self.operators[:, None, :, 3]
        lengths = np.linalg.norm(replicas[:, None] - images[:, None], axis=3)  # (k, 2n, 2n)
        costs = (lengths - np.clip(lengths, self.low, self.high)) ** 2
        pairs = _cheapest_matching(costs.min(axis=0))
        operator = costs[:, pairs[:, 0], pairs[:, 1]].argmin(axis=0)
        low, high = np.full(len(pairs), self.low), np.full(len(pairs), self.high)
        return Distances(pairs, low, high, operator, self.operators)


def _cheapest_matching(cost: Floats) -> Ints:
    """Pairs that use each index once. An assignment will not do: it admits odd cycles."""
    index = np.arange(len(cost))
    favourite = np.where(index[:, None] == index, np.inf, cost).argmin(axis=1)
    if np.array_equal(favourite[favourite], index):
        return np.column_stack([index, favourite])[index < favourite]
    pairs = np.column_stack(np.triu_indices(len(cost), 1))
    ends = coo_array((np.ones(pairs.size), (pairs.ravel(), np.arange(pairs.size) // 2)))
    solution = milp(
        cost[pairs[:, 0], pairs[:, 1]],
        constraints=LinearConstraint(ends, 1, 1),
        integrality=1,
        options={"mip_rel_gap": 0},
    )
    return pairs[solution.x > 0.5]
