"""Put waters where they make hydrogen bonds."""

import numpy as np

from benchmarks.generator.molecule import WATER_NUMBERS, Packing, Residue

_BOND = 2.85  # Å
_RADIUS = np.array([1.4])
_CARBON_MARGIN = 0.3  # Å more, for the hydrogens to come
_TRIALS = 40


def find_waters(packing: Packing, count: int, rng: np.random.Generator) -> list[Residue]:
    """Up to ``count`` waters beside polar atoms. They are also added to ``packing``."""
    waters: list[Residue] = []
    polar = np.flatnonzero(packing.radius <= _RADIUS[0])
    for atom in np.concatenate([rng.permutation(polar) for _ in range(2)]):
        if len(waters) >= count:
            break
        directions = rng.normal(size=(_TRIALS, 3))
        centre = packing.xyz[atom]
        trials = centre + _BOND * directions / np.linalg.norm(directions, axis=1, keepdims=True)
        near = packing.around(centre, 7.0)
        partner = near.radius <= _RADIUS[0]
        gaps = near.gaps(trials, _RADIUS) - _CARBON_MARGIN * ~partner
        bonds = ((gaps < 0.4) & partner).sum(axis=1) * (gaps.min(axis=1) > -0.05)
        site = trials[None, np.argmax(bonds)]
        if bonds.max() > 0 and not packing.lattice.touches_itself(site, 3.0):
            waters.append(Residue(0, WATER_NUMBERS + len(waters), "HOH", site))
            packing.push(waters[-1])
    return waters
