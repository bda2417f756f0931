"""Anchors: restraints that hold entries of the atom table near values that are known from outside.

A series gets them from its other crystals. A model that is refined alone has none.
"""

from typing import NamedTuple

import numpy as np

from rrr_cctbx.core.arrays import Floats, Ints
from rrr_cctbx.core.kernels import inner
from rrr_cctbx.state.table import COLUMNS


class Anchors(NamedTuple):
    """The energy  Σ weight · (table − aim)²,  in χ². Both arrays are like the table, or empty."""

    aim: Floats
    weight: Floats

    def energy(self, table: Floats) -> float:
        """The energy of a whole table."""
        return float(np.sum(self.weight * (table - self.aim) ** 2)) if len(self.aim) else 0.0


NO_ANCHORS = Anchors(np.zeros((0, COLUMNS)), np.zeros((0, COLUMNS)))


@inner
def anchor_energy(anchors: Anchors, atoms: Ints, p: Floats, g: Floats) -> float:
    """The energy of some atoms of the table ``p``. Its gradient is added to ``g``."""
    aim, weight = anchors
    total = 0.0
    if len(aim):
        for i in atoms:
            for column in range(COLUMNS):
                delta = p[i, column] - aim[i, column]
                total += weight[i, column] * delta * delta
                g[i, column] += 2 * weight[i, column] * delta
    return total
