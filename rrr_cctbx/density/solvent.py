"""The flat solvent mask and its transform: the same numbers as ``mmtbx.masks`` gives, sooner.

A grid point is *covered* if it lies within an atom's van der Waals radius plus that of the solvent.
It is still solvent if an uncovered point lies within the shrinking radius. The radii, the grid and
the resolution at which the transform ends are cctbx's defaults.
"""

import itertools
import math

import mmtbx.masks
import numpy as np
from cctbx import crystal, maptbx
from cctbx.array_family import flex
from scipy.fft import fft, rfft

from rrr_cctbx.core.arrays import Complexes, Floats, Ints, Mask
from rrr_cctbx.core.kernels import kernel, parallel_map

_POINTS_PER_SLAB = 500_000  # that a thread takes at a time; it affects only the speed


class SolventMask:
    """Transforms the solvent region of any atoms in one crystal, at (m, 3) Miller indices."""

    def __init__(self, symmetry: crystal.symmetry, indices: Ints) -> None:
        defaults, cell = mmtbx.masks.mask_master_params.extract(), symmetry.unit_cell()
        gridding = maptbx.crystal_gridding(
            unit_cell=cell,
            space_group_info=symmetry.space_group_info(),
            symmetry_flags=maptbx.use_space_group_symmetry,
            step=defaults.step,
        )
        self._shape = shape = np.array(gridding.n_real())
        self._solvent_radius = defaults.solvent_radius
        self._point_volume = cell.volume() / shape.prod()
        to_fractional = np.reshape(cell.fractionalization_matrix(), (3, 3))
        # The metric of the grid is factorᵀ factor.
        self._factor = np.linalg.inv(
            np.linalg.cholesky(shape[:, None] * (to_fractional @ to_fractional.T) * shape)
        ).copy()
        self._to_grid = shape[:, None] * to_fractional
        operations = symmetry.space_group().all_ops()
        rotations = np.reshape([each.r().as_double() for each in operations], (-1, 3, 3))
        self._to_copies = (shape[:, None] * rotations @ to_fractional).transpose(0, 2, 1)
        self._shifts = shape * np.array([each.t().as_double() for each in operations])[:, None]

        shrinking = defaults.shrink_truncation_radius
        self._margin = (shrinking * shape * np.linalg.norm(to_fractional, axis=1)).astype(np.int64)
        steps = np.array(list(itertools.product(*(range(-n, n + 1) for n in self._margin))))
        near = np.linalg.norm(steps @ self._factor.T, axis=1) < shrinking
        self._neighbours = (steps[near] + self._margin).tolist()

        spacings = cell.d(flex.miller_index(indices.tolist())).as_numpy_array()
        self.has_solvent = spacings >= defaults.Fmask_res_high
        low = indices[self.has_solvent]
        self._is_mate = low[:, 2] < 0  # the real transform has only the other of a Friedel pair
        h, k, self._l = np.where(self._is_mate[:, None], -low, low).T
        self._h = h % shape[0]
        self._rows, self._row = np.unique(k % shape[1], return_inverse=True)

    def transform(self, xyz: Floats, radii: Floats) -> Complexes:
        """Return F_mask, in Å³, of atoms with these positions and van der Waals radii in Å."""
        nx, ny, nz = self._shape
        centres = (xyz @ self._to_copies + self._shifts).reshape(-1, 3) % self._shape
        reach = np.tile(radii + self._solvent_radius, len(self._shifts))
        thickness, columns = _POINTS_PER_SLAB // (ny * nz) + 1, self._l.max(initial=0) + 1

        def transformed(first: int) -> Complexes:
            occupied = self._occupied(centres, reach, first, min(thickness, nx - first))
            along_z = rfft((~occupied).astype(np.float32))[:, :, :columns]
            return fft(along_z.astype(complex), axis=1)[:, self._rows]

        planes = np.concatenate(parallel_map(transformed, range(0, nx, thickness)))
        low = self._point_volume * fft(planes, axis=0)[self._h, self._row, self._l]
        f_mask = np.zeros(len(self.has_solvent), dtype=complex)
        f_mask[self.has_solvent] = np.where(self._is_mate, low, low.conj())
        return f_mask

    def difference(self, before: Floats, after: Floats, places: Floats) -> tuple[Floats, Floats]:
        """Return the grid points that differ between two sets of atoms, and the Å³ gained at each.

        Atoms are rows of x, y, z and the van der Waals radius, and no symmetry is applied to them.
        They may differ only at the ``places``.
        """
        reach = max(before[:, 3].max(initial=0), after[:, 3].max(initial=0)) + self._solvent_radius
        steps = np.ceil(reach * np.linalg.norm(self._to_grid, axis=1)).astype(np.int64)
        centres = places @ self._to_grid.T
        first = np.floor(centres.min(axis=0)).astype(np.int64) - steps - 2 * self._margin
        size = np.ceil(centres.max(axis=0)).astype(np.int64) + steps + 2 * self._margin - first
        # ``cover`` takes its slab to be periodic, so the box has room around it for whole spheres.
        _, ny, nz = size + 4 * steps

        def occupied(atoms: Floats) -> Mask:
            centres = atoms[:, :3] @ self._to_grid.T - first
            near = np.all((centres > -steps) & (centres < size + steps), axis=1)
            covered = np.zeros((size[0], ny, nz), dtype=np.uint8)
            radii, period = atoms[near, 3] + self._solvent_radius, size[0] + 4 * steps[0]
            cover(centres[near], radii, self._factor, 0, period, covered)
            return self._shrunk(covered.view(bool)[:, : size[1], : size[2]])

        gained = occupied(before).view(np.int8) - occupied(after).view(np.int8)
        points = np.argwhere(gained)
        xyz = np.linalg.solve(self._to_grid, (points + first + self._margin).T).T
        return xyz, self._point_volume * gained[tuple(points.T)]

    def _shrunk(self, covered: Mask) -> Mask:
        """Mark the points that have only covered ones near them. The box loses its margins."""
        nx, ny, nz = covered.shape - 2 * self._margin
        occupied = np.ones((nx, ny, nz), dtype=bool)
        for x, y, z in self._neighbours:
            occupied &= covered[x : x + nx, y : y + ny, z : z + nz]
        return occupied

    def _occupied(self, centres: Floats, reach: Floats, first: int, planes: int) -> Mask:
        """Mark the points that are not solvent, in so many x planes from the ``first``."""
        (mx, my, mz), (nx, ny, nz) = self._margin, self._shape
        covered = np.zeros((planes + 2 * mx, ny, nz), dtype=np.uint8)
        cover(centres, reach, self._factor, first - mx, nx, covered)
        return self._shrunk(np.pad(covered.view(bool), ((0, 0), (my, my), (mz, mz)), mode="wrap"))


@kernel
def cover(centres: Floats, radii: Floats, factor: Floats, first: int, nx: int, slab: Ints) -> None:
    """Set to 1 the points of an empty slab that lie within any sphere of a periodic crystal.

    The slab has the x planes from ``first`` on, of a cell that has ``nx``, and the centres are in
    grid steps. A step d has the length |factor d|, where the matrix is lower triangular. So each
    sphere is cut into discs, and each disc into chords along z. A chord leaves its length at its
    first point, and the rows are filled in afterwards.
    """
    planes, ny, nz = slab.shape
    for i in range(len(centres)):
        cx, cy, cz = centres[i, 0] - first, centres[i, 1], centres[i, 2]
        half = radii[i] / factor[0, 0]
        cx -= nx * math.floor((cx + half) / nx)  # the first copy that may reach the slab
        while cx - half < planes:
            for x in range(max(math.ceil(cx - half), 0), min(math.ceil(cx + half), planes)):
                dx = x - cx
                disc = max(radii[i] ** 2 - (factor[0, 0] * dx) ** 2, 0.0)
                middle, width = (
                    cy - factor[1, 0] / factor[1, 1] * dx,
                    math.sqrt(disc) / factor[1, 1],
                )
                for y in range(math.ceil(middle - width), math.ceil(middle + width)):
                    chord = max(disc - (factor[1, 1] * (y - middle)) ** 2, 0.0)
                    centre = cz - (factor[2, 0] * dx + factor[2, 1] * (y - cy)) / factor[2, 2]
                    start = math.ceil(centre - math.sqrt(chord) / factor[2, 2])
                    length = math.ceil(centre + math.sqrt(chord) / factor[2, 2]) - start
                    row = y if 0 <= y < ny else y % ny
                    z = start if 0 <= start < nz else start % nz
                    slab[x, row, z] = max(slab[x, row, z], length)
                    if z + length > nz:
                        slab[x, row, 0] = max(slab[x, row, 0], z + length - nz)
            cx += nx
    for x in range(planes):
        for y in range(ny):
            left = 0
            for z in range(nz):
                left = max(left - 1, slab[x, y, z])
                slab[x, y, z] = left > 0
