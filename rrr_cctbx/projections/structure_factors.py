"""The density replicas in reduced form, and the phased structure-factor constraint.

The paper keeps a transform ρ_a(k) for each atom a, reflection k and symmetry copy. Divide shifts
them all by one function of k times the occupancy p_a, and concur puts each atom somewhere, so

    ρ_a = Σ_j c_j ρ_a(r_aj) + p_a μ

at every iteration: a weighted sum of the atom's own past positions, and one shared array.
"""

from dataclasses import dataclass

import numpy as np

from rrr_cctbx.arrays import Complexes, Floats

# The weights c_j fall by 1 − β at each step. Older positions merge into their weighted mean.
REMEMBERED = 10


@dataclass(frozen=True)
class DensityReplicas:
    """A point of a vector space: it can be added, subtracted and multiplied by a number."""

    weights: tuple[float, ...]  # c_j
    positions: tuple[Floats, ...]  # r_j, each (n, 3) in Å, the oldest first; never changed
    own: Complexes  # Σ_j c_j F_calc(r_j), exact however many positions have merged
    shared: Complexes  # μ

    @staticmethod
    def at(xyz: Floats, f_calc: Complexes) -> "DensityReplicas":
        """Each replica is the transform of its atom."""
        return DensityReplicas((1.0,), (xyz,), f_calc, np.zeros_like(f_calc))

    def __rmul__(self, factor: float) -> "DensityReplicas":
        weights = tuple(factor * weight for weight in self.weights)
        return DensityReplicas(weights, self.positions, factor * self.own, factor * self.shared)

    def __add__(self, other: "DensityReplicas") -> "DensityReplicas":
        weights, positions = self._past_with(other, 1)
        while len(weights) > REMEMBERED and abs(weights[0] + weights[1]) > 1e-6 * abs(weights[0]):
            share = weights[1] / (weights[0] + weights[1])
            positions = (positions[0] + share * (positions[1] - positions[0]), *positions[2:])
            weights = (weights[0] + weights[1], *weights[2:])
        return DensityReplicas(weights, positions, self.own + other.own, self.shared + other.shared)

    def __sub__(self, other: "DensityReplicas") -> "DensityReplicas":
        past = self._past_with(other, -1)
        return DensityReplicas(*past, self.own - other.own, self.shared - other.shared)

    def _past_with(
        self, other: "DensityReplicas", sign: int
    ) -> tuple[tuple[float, ...], tuple[Floats, ...]]:
        positions = {id(xyz): xyz for xyz in self.positions + other.positions}
        weights = dict.fromkeys(positions, 0.0)
        for replicas, factor in (self, 1), (other, sign):
            for weight, xyz in zip(replicas.weights, replicas.positions, strict=True):
                weights[id(xyz)] += factor * weight
        kept = [key for key in positions if weights[key] != 0]
        return tuple(weights[key] for key in kept), tuple(positions[key] for key in kept)


@dataclass(frozen=True)
class StructureFactors:
    """Σ p_a ρ_a(k) = F(k) for each reflection, summed over all the atoms of the cell."""

    target: Complexes  # F, phased, on the scale of F_calc and without the bulk solvent
    sum_of_squares: float  # P = Σ p_a², over all the atoms of the cell

    def project(self, replicas: DensityReplicas) -> DensityReplicas:
        """ρ_a − p_a (Σ p ρ − F) / P, where Σ p ρ = own + P μ."""
        shared = (self.target - replicas.own) * (1 / self.sum_of_squares)
        return DensityReplicas(replicas.weights, replicas.positions, replicas.own, shared)
