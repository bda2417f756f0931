"""What every structure-factor engine offers."""

from typing import Protocol

from rrr_cctbx.arrays import Complexes
from rrr_cctbx.atoms import Atoms


class Engine(Protocol):
    """Transforms between one model's atoms and one list of Miller indices.

    An engine is built as ``Engine(structure, indices)``. The ``cctbx.xray.structure`` fixes the
    symmetry, the form factors and the multiplicities of special positions. ``indices`` is an
    (m, 3) integer array; its rows need not be unique or lie in the asymmetric unit.
    """

    def structure_factors(self, atoms: Atoms) -> Complexes:
        """F_calc, shape (m,), as cctbx defines it."""
        ...

    def gradients(self, atoms: Atoms, coefficients: Complexes) -> Atoms:
        """Derivatives of Re Σ conj(coefficients) F_calc, summed over the m listed indices.

        The ``b_aniso`` part is the derivative with respect to each of the six stored numbers taken
        as independent, and is zero for isotropic atoms.
        """
        ...
