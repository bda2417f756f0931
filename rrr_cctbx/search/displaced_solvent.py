"""What a change costs by moving the edge of the bulk solvent.

Screens and patches take the solvent to undo a fixed fraction, 1 − u, of a change δa in the atoms'
density, and so count u δa. But the flat mask knows nothing of occupancy. A weak conformer that
points into the solvent takes away more electrons than it brings, and a buried one takes away none.
So the solvent's true change δm is found here, on the mask's own grid, and the trial is charged

    cost(δa + δm) − cost(u δa),   where   cost(δ) = ‖δ‖² − 2 ⟨residual, δ⟩

as in ``difference_map``. Only the reflections that have a solvent term enter.
"""

import numpy as np
from scipy.spatial.distance import cdist

from rrr_cctbx.core.arrays import Floats
from rrr_cctbx.core.sparse import among, sums
from rrr_cctbx.search.difference_map import Cloud
from rrr_cctbx.search.view import View
from rrr_cctbx.state.state import Change
from rrr_cctbx.state.table import LOG_B, OCCUPANCY

_SHELLS = 10  # of equal width in s
_REACH = 7.5  # Å; an atom that is farther from a change has no say in what it uncovers
_CELL = 1.8  # Å; the points of the mask within such a cube count as one
_CELL_B = 12.0  # Å², which stands for their spread


class DisplacedSolvent:
    """The residual at low resolution, as one view has it. Ask through ``View.shared``."""

    def __init__(self, view: View) -> None:
        target, density = view.relaxer.xray_target, view.density
        transforms, scales = target.transforms, target.likelihood.scales
        self._view, self._maps = view, transforms.solvent_maps
        low = transforms.mask.has_solvent
        s_squared = np.resize(target.reflections.s_squared, len(low))[low]
        residual = -0.5 * view.sign * target.residual(view.state).ravel()[low]

        def solvent(s_squared: Floats) -> Floats:
            return scales.k_sol * np.exp(-(scales.b_sol + _CELL_B) * s_squared / 4)

        self._of_solvent = self._maps.grid(residual * solvent(s_squared))
        residual = residual * (1 - density.unmasked(s_squared))
        self._of_atoms = [
            self._maps.grid(residual * density.typical(s_squared, rung))
            for rung in range(len(density.ladder))
        ]

        s = np.sqrt(s_squared)
        _, shell = np.unique((s / s.max() * _SHELLS).astype(int), return_inverse=True)
        self._shells = sums(shell, s_squared) / np.bincount(shell)
        self._solvent = solvent(self._shells)
        middle = self._shells[len(self._shells) // 2, None]
        factors = (
            target.scatterers.at(middle)[target.scatterers.kind, 0] * target.scatterers.on_axis
        )
        self._strength = factors / density.form_factors(middle, 0.0)  # in typical atoms
        # As in a patch, the rest of the model would absorb a part of the change.
        leverage = np.interp(self._shells, transforms.shells.centres, target.leverage)
        weights = sums(shell, target.likelihood.metric.ravel()[low]) * target.scatterers.copies
        self._weights = weights * (1 - leverage)

    def cost(self, change: Change) -> float:
        """Return what must be added to a patch's cost of this change, in χ²."""
        density = self._view.density
        atoms, (points, volumes) = self._atoms(change), self._uncovered(change)
        linear = volumes @ self._maps.read(self._of_solvent, points)
        for grid, shares in zip(self._of_atoms, density.shares(atoms.b), strict=True):
            linear += (atoms.weight * shares) @ self._maps.read(grid, atoms.xyz)

        xyz, size = np.vstack([atoms.xyz, points]), len(atoms.xyz)
        sincs = np.sinc(2 * np.sqrt(self._shells)[:, None, None] * cdist(xyz, xyz))
        of_atoms = atoms.weight * density.form_factors(self._shells, atoms.b).T
        whole = np.hstack([of_atoms, np.outer(self._solvent, volumes)])
        counted = of_atoms * density.unmasked(self._shells)[:, None]
        squares = np.einsum("ki,kij,kj->k", whole, sincs, whole)
        squares -= np.einsum("ki,kij,kj->k", counted, sincs[:, :size, :size], counted)
        return float(self._weights @ squares - 2 * linear)

    def _atoms(self, change: Change) -> Cloud:
        """Return δa with its hydrogens, which matter at this resolution."""
        view = self._view
        old = view.topology.atoms_of(change.cleared)
        new_prototypes = view.template.prototype[change.site, change.altloc]
        strength = np.append(
            self._strength[new_prototypes], -self._strength[view.topology.prototype_index[old]]
        )
        rows = np.vstack([change.rows, view.state.table[old]])
        return Cloud(rows[:, :3], strength * rows[:, OCCUPANCY], np.exp(rows[:, LOG_B]))

    def _uncovered(self, change: Change) -> tuple[Floats, Floats]:
        """Return points, and the Å³ of solvent that the change lets in at each, or shuts out."""
        view, images = self._view, self._view.surroundings.images
        transforms, conformers = view.relaxer.xray_target.transforms, view.conformers
        radius = transforms.scatterers.radius
        prototype_index = view.template.prototype[change.site, change.altloc]
        heavy = ~view.template.prototypes.hydrogen[prototype_index]
        new = np.column_stack([change.rows[heavy, :3], radius[prototype_index[heavy]]])
        old = view.topology.atoms_of(change.cleared)
        old = old[~conformers.hydrogen[old]]
        places = np.vstack([view.state.xyz[old], new[:, :3]])
        if not len(places):
            return places, np.zeros(0)

        near = view.surroundings.near(places, _REACH)
        near = near[~conformers.hydrogen[images.atom[near]]]
        radii = radius[view.topology.prototype_index[images.atom[near]]]
        before = np.column_stack([images.xyz[near], radii])
        after = np.vstack([before[~among(near, old)], new])
        points, volumes = transforms.mask.difference(before, after, places)

        cubes = np.column_stack([np.floor(points / _CELL), np.sign(volumes)])
        _, cube = np.unique(cubes @ [1 << 40, 1 << 21, 4, 1], return_inverse=True)
        counts = np.bincount(cube)
        centres = np.column_stack([sums(cube, each) / counts for each in points.T])
        return centres, sums(cube, volumes)
