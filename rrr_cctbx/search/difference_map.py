"""What the difference density says about changing a refined model, in units of χ².

Adding the density δ to the model lowers the objective by

    2 ⟨residual, δ⟩ − ‖δ‖²,

where the inner product is a sum over reflections, each weighted as in the relaxer. To make this
quick, δ is built from *typical atoms*, which are isotropic and have the model's median form factor.
The first term is then read off a map that has been blurred with a typical atom. The second is a sum
of the *overlaps* ⟨atom, atom⟩ of pairs, which depend only on their distance and their B values.

A map serves one B value. So there is a *ladder* of three B values, with a map for each *rung*.
"""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from rrr_cctbx.core.arrays import Floats, Ints
from rrr_cctbx.core.kernels import kernel
from rrr_cctbx.core.vectors import dot, mix, position
from rrr_cctbx.state.state import Change, State
from rrr_cctbx.state.table import ANISO, ANISO_MATRICES, LOG_B, OCCUPANCY
from rrr_cctbx.xray.local_fit import ANISO_CURVATURE
from rrr_cctbx.xray.overlaps import K_BB
from rrr_cctbx.xray.target import XrayTarget

_LADDER = np.array([1.0, 1.8, 3.2])  # the B values of the maps, in units of the model's median B
_RADII = np.linspace(0, 2, 81)  # the distances of the table of overlaps, in units of the resolution


class Cloud(NamedTuple):
    """A density that is a weighted sum of k typical atoms."""

    xyz: Floats  # (k, 3) in Å
    weight: Floats  # (k,) occupancy times strength; negative for density that is taken away
    b: Floats  # (k,) in Å²


class DifferenceMap:
    """The difference density of a state, times ``sign``.

    Attributes:
        resolution: The effective resolution of the data, in Å.
        b: The B value of each atom of the state, in Å².
        ladder: The B values for which there are maps, in Å².
        strength: For each prototype atom, how many typical atoms it scatters like.
        pull: For each atom of the state, ⟨residual, the atom at unit occupancy⟩. It is positive
            where the data ask for more of the atom.
    """

    def __init__(self, state: State, xray_target: XrayTarget, sign: float = 1.0) -> None:
        topology, overlaps = state.topology, xray_target.overlaps
        heavy = ~topology.conformers.hydrogen
        self.state = state
        self.resolution = overlaps.resolution
        self.b = np.exp(state.table[:, LOG_B])
        self.ladder: Floats = _LADDER * np.median(self.b[heavy])
        self._solvent_b = topology.template.settings.search.solvent_b

        # Overlaps are summed over a few resolution shells, each with its s² and its weight.
        self._shells = overlaps.s_squared
        self._weights = overlaps.weights * self.unmasked(self._shells) ** 2
        self._form_factor = np.median(overlaps.factors[topology.prototype_index[heavy]], axis=0)
        weighted = self._weights * self._form_factor * np.exp(-self.ladder[0] * self._shells / 2)
        self.strength: Floats = overlaps.factors @ weighted / (self._form_factor @ weighted)
        self._radial_step = _RADII[1] * self.resolution
        # (shells, radii) cos(2π s · d), averaged over the directions of s
        self._sincs = np.sinc(2 * np.outer(np.sqrt(self._shells), _RADII * self.resolution))

        s_squared, residual = xray_target.reflections.s_squared, sign * xray_target.residual(state)
        coefficients: Any = -0.5 * residual * self.unmasked(s_squared)
        self._point_maps = xray_target.transforms.point_maps
        self._grids = [
            self._point_maps.grid((coefficients * self.typical(s_squared, rung)).ravel())
            for rung in range(len(_LADDER))
        ]

        gradient = xray_target.gradients(topology, state.table, coefficients)
        self.pull: Floats = gradient[:, OCCUPANCY]
        # One Newton step, for each atom alone, gives the anisotropy that the data ask for.
        self_overlaps = overlaps.own(state.table, topology.prototype_index)
        curvature = self_overlaps[:, K_BB] * self.b**2 * ANISO_CURVATURE
        curvature = curvature * state.table[:, OCCUPANCY] + 1e-9
        self._anisotropy_step = gradient[:, ANISO] / curvature[:, None]

    def negated(self) -> "DifferenceMap":
        """Return the difference density with the other sign. It shares this one's memory."""
        other = copy.copy(self)
        other.pull, other._anisotropy_step = -self.pull, -self._anisotropy_step  # noqa: SLF001
        other._grids = [grid._replace(unit=-grid.unit) for grid in self._grids]  # noqa: SLF001
        return other

    def unmasked(self, s_squared: Floats) -> Floats:
        """Return the fraction of a change in the atoms' density that the bulk solvent leaves.

        A new atom displaces solvent, so at low resolution it hardly changes the structure factors.
        """
        return 1 - np.exp(-self._solvent_b * s_squared / 4)

    def typical(self, s_squared: Floats, rung: int) -> Floats:
        """Return the Fourier transform of the typical atom whose B is ``ladder[rung]``."""
        return self.form_factors(s_squared, self.ladder[rung])

    def form_factors(self, s_squared: Floats, b: Floats | float) -> Floats:
        """Return the Fourier transform of a typical atom for each B, as (atoms, s²)."""
        form_factor = np.interp(s_squared, self._shells, self._form_factor)
        return form_factor * np.exp(np.multiply.outer(b, s_squared / -4))

    def shares(self, b: Floats) -> Floats:
        """Return how much atoms read of each map, as (rungs, atoms). It is linear in ln B."""
        rungs = np.arange(len(self.ladder))
        places = np.interp(np.log(b), np.log(self.ladder), rungs)
        return np.maximum(1 - np.abs(places - rungs[:, None]), 0)

    def rung(self, b: float) -> int:
        """Return the rung of the ladder that is nearest to a B value, on a logarithmic scale."""
        return int(np.argmin(np.abs(np.log(self.ladder / b))))

    def wanted_anisotropy(self, atoms: Ints) -> Floats:
        """Return the anisotropy that these atoms would take if they were free to.

        It is the traceless part of each atom's B tensor: (k, 3, 3), in Å².
        """
        wanted = self.state.table[atoms, ANISO] + self._anisotropy_step[atoms]
        components = wanted * self.b[atoms, None]
        return np.tensordot(components, ANISO_MATRICES, 1)

    def residual_at(self, xyz: Floats, rung: int) -> Floats:
        """Return ⟨residual, typical atom⟩ for an atom of this rung at each of (..., 3) points."""
        return self._point_maps.read(self._grids[rung], xyz)

    def cost(self, change: Change) -> float:
        """Estimate the frozen cost of a change to the data term: ‖δ‖² − 2 ⟨residual, δ⟩."""
        delta = self._difference(change)
        shares = self.shares(delta.b)
        residuals = sum(self.residual_at(delta.xyz, k) * each for k, each in enumerate(shares))
        return self.norm(delta) - 2 * float(np.sum(delta.weight * residuals))

    def overlap(self, distance: Floats | float, b: float) -> Floats:
        """Return the overlap of two typical atoms this far apart, whose B values sum to ``b``."""
        table = self._power(b) @ self._sincs
        return np.asarray(np.interp(distance, _RADII * self.resolution, table, right=0))

    def norm(self, cloud: Cloud) -> float:
        """Return ‖cloud‖², the sum of the overlaps of all its atoms with each other."""
        xyz, weight, b = cloud
        i, j = cKDTree(xyz).query_pairs(_RADII[-1] * self.resolution, output_type="ndarray").T
        distances = np.linalg.norm(xyz[i] - xyz[j], axis=1)
        sincs = np.sinc(2 * np.outer(distances, np.sqrt(self._shells)))
        with_others = (weight[i] * weight[j]) @ (self._power(b[i] + b[j]) * sincs)
        with_themselves = weight**2 @ self._power(2 * b)
        return float(np.sum(with_themselves + 2 * with_others))

    def cloud(self, atoms: Ints, occupancies: Floats | None = None) -> Cloud:
        """Return the density of some atoms of the state, at their own or at other occupancies."""
        rows = self.state.table[atoms]
        if occupancies is None:
            occupancies = rows[:, OCCUPANCY]
        strength = self.strength[self.state.topology.prototype_index[atoms]]
        return Cloud(rows[:, :3], occupancies * strength, self.b[atoms])

    def reader(self, rung: int, *clouds: Cloud) -> Callable[[Floats], Floats]:
        """Return a function like ``residual_at`` that has these clouds added to the residual.

        Adding the cloud of some of the model's atoms gives their omit map.
        """
        xyz, weight, b = map(np.concatenate, zip(*clouds, strict=True))
        tables = (weight[:, None] * self._power(b + self.ladder[rung])) @ self._sincs
        centres, tables = xyz[weight != 0] / self._radial_step, tables[weight != 0]

        def read(points: Floats) -> Floats:
            values = self.residual_at(points, rung)
            scaled = points.reshape(-1, 3) / self._radial_step
            add_radial_profiles(values.reshape(-1), scaled, centres, tables)
            return values

        return read

    def _difference(self, change: Change) -> Cloud:
        """Return the density of a change's heavy atoms, less that of those which they replace."""
        topology = self.state.topology
        prototype_index = topology.template.prototype[change.site, change.altloc]
        heavy = ~topology.template.prototypes.hydrogen[prototype_index]
        old = topology.atoms_of(change.cleared)
        old = old[~topology.conformers.hydrogen[old]]
        rows = np.vstack([change.rows[heavy], self.state.table[old]])
        signed_strength = np.append(
            self.strength[prototype_index[heavy]], -self.strength[topology.prototype_index[old]]
        )
        return Cloud(rows[:, :3], rows[:, OCCUPANCY] * signed_strength, np.exp(rows[:, LOG_B]))

    def _power(self, b: Floats | float) -> Floats:
        """Return w f² exp(−b s²/4) for each shell: its part in an overlap at zero distance."""
        falloff = np.exp(np.multiply.outer(b, self._shells / -4))
        return self._weights * self._form_factor**2 * falloff


@kernel
def add_radial_profiles(values: Floats, points: Floats, centres: Floats, tables: Floats) -> None:
    """Add to the value of each point a function of its distance from each centre.

    ``tables[c, k]`` is the function of centre c at the distance k. It is interpolated linearly,
    and is zero beyond the table's end.
    """
    for n in range(len(points)):
        for c in range(len(centres)):
            d = mix(1.0, position(points, n), -1.0, position(centres, c))
            if dot(d, d) < (tables.shape[1] - 1) ** 2:
                distance = math.sqrt(dot(d, d))
                k = min(int(distance), tables.shape[1] - 2)
                values[n] += tables[c, k] + (distance - k) * (tables[c, k + 1] - tables[c, k])
