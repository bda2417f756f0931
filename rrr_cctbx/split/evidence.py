"""What the difference density says about changing a refined model, in units of χ².

Adding density δ gains 2 ⟨residual, δ⟩ − ‖δ‖² in the relaxer's metric. For the first term there is a
map, blurred with a typical atom; for the second, the overlap of two such atoms.
"""

from dataclasses import replace

import numpy as np
from cctbx import maptbx, miller
from cctbx.array_family import flex

from rrr_cctbx.arrays import Floats, Ints
from rrr_cctbx.atoms import B_PER_U
from rrr_cctbx.relax.refinement import Refinement

_LADDER = np.array([1.0, 1.8, 3.2])  # the B values of the maps, in units of the model's median
_RADII = np.linspace(0, 2, 81)  # at which overlaps are tabulated, in units of the resolution
_SOLVENT = 4.0  # Å
_AS_MATRIX = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])


class Evidence:
    def __init__(self, refinement: Refinement) -> None:
        relaxer, self.topology = refinement.relaxer, refinement.landscape.topology
        self.atoms = atoms = refinement.landscape.atoms()
        self.symmetry = refinement.crystal.model.crystal_symmetry()
        self._f_obs, self._s_squared = relaxer.scaling.f_obs, relaxer.likelihood.s_squared
        self._shells, self._weights, factors = relaxer.overlaps.spectrum()
        self.resolution = relaxer.overlaps.resolution
        heavy = ~self.topology.conformers.hydrogen
        self.ladder: Floats = _LADDER * np.median(atoms.b[heavy])
        self._form = np.median(factors[heavy], axis=0)
        power = self._weights * self._form * np.exp(-self.ladder[0] * self._shells / 2)
        self.strength: Floats = factors @ power / (self._form @ power)  # against the typical atom

        residual = relaxer.residual()
        self._coefficients = -0.5 * residual[0]
        self._maps = [self._make_map(rung) for rung in range(len(_LADDER))]
        self._grids = [one.real_map_unpadded(in_place=False) for one in self._maps]
        # Every atom is given a shape, so that the engine says which way it would stretch.
        shaped = atoms.b_aniso + 1e-6 * np.array([0, 0, 0, 1, 0, 0])
        slope = relaxer.engine.gradients(replace(atoms, b_aniso=shaped), residual.ravel())
        self.pull: Floats = -0.5 * slope.occupancy  # ⟨residual, atom at unit occupancy⟩
        own = self._weights * (factors * np.exp(np.outer(atoms.b, -self._shells / 4))) ** 2
        # What deleting each atom would cost. At low resolution, bulk solvent would fill the hole.
        self.worth: Floats = atoms.occupancy**2 * (own @ (self._shells > _SOLVENT**-2))
        stiffness = atoms.occupancy**2 * (own @ self._shells**2) / 120 + 1e-9
        tensor = slope.b_aniso[:, _AS_MATRIX] * (1 + np.eye(3)) / 2
        tensor -= np.trace(tensor, axis1=1, axis2=2)[:, None, None] * np.eye(3) / 3
        self._stretch = atoms.b_aniso[:, _AS_MATRIX] - tensor / (2 * stiffness[:, None, None])
        self._stretch_stiffness = stiffness
        # What all atoms have in common is the crystal's, and the overall scale takes it up.
        ordered = heavy & self.topology.conformers.polymer & (self.topology.conformers.letter < 0)
        if 2 * ordered.sum() > np.sum(heavy & ~ordered & self.topology.conformers.polymer):
            self._stretch -= np.median(self._stretch[ordered], axis=0)

    def long_axis(self, atom: int) -> tuple[Floats, float, float]:
        """The direction in which an atom is, or would become, longest; the excess of B along it;
        and what that elongation is worth."""
        values, vectors = np.linalg.eigh(self._stretch[atom])
        excess = 1.5 * values[2]
        return vectors[:, 2], excess, self._stretch_stiffness[atom] * 2 / 3 * excess**2

    def merging_cost(self, a: int, b: int) -> float:
        """Of replacing two close atoms by one round atom."""
        atoms = self.atoms
        excess = B_PER_U * np.sum((atoms.xyz[a] - atoms.xyz[b]) ** 2)
        share = atoms.occupancy[b] / (atoms.occupancy[a] + atoms.occupancy[b] + 1e-9)
        return float(self._stretch_stiffness[a] * 2 / 3 * (share * excess) ** 2)

    def residual_at(self, xyz: Floats, rung: int) -> Floats:
        """⟨residual, typical atom⟩ at each of (..., 3) positions, with B = ``ladder[rung]``."""
        points = flex.vec3_double(np.ascontiguousarray(xyz).reshape(-1, 3))
        values = maptbx.real_space_target_simple_per_site(
            self.symmetry.unit_cell(), self._grids[rung], points
        )
        return values.as_numpy_array().reshape(xyz.shape[:-1])

    def overlap(self, distance: Floats | float, b: float) -> Floats:
        """Of two typical atoms whose B values add up to ``b``."""
        radii = _RADII * self.resolution
        power = self._weights * self._form**2 * np.exp(-b * self._shells / 4)
        table = np.sinc(2 * np.outer(radii, np.sqrt(self._shells))) @ power
        return np.asarray(np.interp(distance, radii, table, right=0))

    def density_of(self, atoms: Ints, shares: Floats, xyz: Floats, b: float) -> Floats:
        """⟨these shares of the model's atoms, typical atom of this B⟩ at each position."""
        model, total = self.atoms, np.zeros(xyz.shape[:-1])
        for atom, share in zip(atoms, shares, strict=True):
            distance = np.linalg.norm(xyz - model.xyz[atom], axis=-1)
            total += share * self.strength[atom] * self.overlap(distance, b + model.b[atom])
        return total

    def peaks(self, rung: int, least: float) -> tuple[Floats, Floats]:
        """Where a typical atom would gain at least ``least``, and its occupancy; best first."""
        own = float(self.overlap(0.0, 2 * self.ladder[rung]))
        search = maptbx.peak_search_parameters(
            peak_cutoff=float(np.sqrt(least * own)),
            min_distance_sym_equiv=0.0,
            min_cross_distance=1.0,
        )
        found = self._maps[rung].peak_search(search, verify_symmetry=False).all(max_clusters=2000)
        xyz = self.symmetry.unit_cell().orthogonalize(found.sites()).as_numpy_array().reshape(-1, 3)
        return xyz, found.heights().as_numpy_array() / own

    def _make_map(self, rung: int) -> miller.fft_map:
        f_obs, s_squared = self._f_obs, self._s_squared
        group = f_obs.space_group()
        form = np.interp(s_squared, self._shells, self._form) / np.sqrt(
            group.order_z() * group.n_ltr()
        )
        # A map counts each distinct equivalent once; F_calc counts each operation.
        repeats = group.order_z() / f_obs.multiplicities().data().as_numpy_array()
        blur = np.exp(-self.ladder[rung] * s_squared / 4)
        coefficients = flex.complex_double(self._coefficients * form * repeats * blur)
        return f_obs.array(data=coefficients).fft_map(
            resolution_factor=0.25, symmetry_flags=maptbx.use_space_group_symmetry
        )
