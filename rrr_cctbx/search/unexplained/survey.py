"""Finds the features of a state's unexplained density, and says of what kind each is."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from cctbx import crystal
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from rrr_cctbx.core.arrays import Floats, Ints, Mask
from rrr_cctbx.core.records import UnexplainedKind
from rrr_cctbx.model.images import nearest_copies
from rrr_cctbx.search.unexplained import sites
from rrr_cctbx.search.unexplained.environment import REACH, Environment, occupied
from rrr_cctbx.search.unexplained.omit_map import OXYGEN_ELECTRONS, OmitMap
from rrr_cctbx.state.state import State
from rrr_cctbx.xray.target import XrayTarget

_FINEST_STEP = 0.6  # Å between grid points, but a quarter of the resolution is always enough
_SOLVENT_STEP = 3.0  # Å between the points at which the solvent is read, and from any atom
_WATERS_RESOLVED = 2.0  # Å; at a worse resolution, neighbouring waters run together
_ON_AN_ATOM = 1.3  # Å; density this close to an atom says that the atom is wrong
_CLEAR = 2.4  # Å; no atom of another molecule comes closer to the model
_CONTINUES = 2.0  # Å; density this close to an open end holds the next atom
WATER_RADIUS = 1.7  # Å; all of a water's density lies within this

_ABOVE_SOLVENT = 2.0  # σ by which the level must exceed the solvent's density
_EXCESS = 2.5  # σ of the smooth difference map, from which weaker density counts too
_STRONG_EXCESS = 5.0  # σ; the usual limit for a list of difference peaks
_ROUND = 0.7  # a bonded atom would raise a peak's shoulder above this
_WHOLE = 0.75 * OXYGEN_ELECTRONS  # a peak with fewer may be a water that is often absent
_STUB = 1 / 3  # of the least volume; enough for a region that continues the model
_NEARLY = 3 / 4  # of the least volume
_ADJACENT = 1.1  # grid steps

_KINDS = "ligand", "ion", "protein", "peak"  # in the order of the report
_AROUND = np.array([step for step in np.ndindex(3, 3, 3) if step != (1, 1, 1)]) - 1


def _no_images() -> Ints:
    return np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class Feature:
    """One piece of unexplained density. Atoms are given as images of the survey's environment."""

    kind: UnexplainedKind
    xyz: Floats  # a point in its midst
    points: Floats  # (k, 3) the grid points of a region, or the one point of a peak
    volume: float  # Å³
    height: float  # σ above the solvent
    open_ends: Ints = field(default_factory=_no_images)  # the atoms that it continues
    electrons: float | None = None  # of a peak
    coordination: sites.Coordination | None = None  # of an ion


class Survey(NamedTuple):
    """The features around a model, with every symmetry copy that lies near it."""

    features: list[Feature]
    environment: Environment | None  # None if nothing could be sought

    def distinct(self, symmetry: crystal.symmetry) -> list[Feature]:
        """Return the copy of each feature that is most beside the model, the most notable first."""
        environment = self.environment
        if environment is None:
            return []

        def remoteness(feature: Feature) -> tuple[int, float]:
            _, beside = environment.clearance(feature.points)
            distances = np.linalg.norm(environment.xyz[environment.own] - feature.xyz, axis=1)
            return -int(beside.sum()), distances.min()

        kept: list[Feature] = []
        for feature in sorted(self.features, key=remoteness):
            alike = (each for each in kept if (each.kind == "ion") == (feature.kind == "ion"))
            if not any(_has_copy_in(feature.xyz, each.points, symmetry) for each in alike):
                kept.append(feature)
        return sorted(kept, key=lambda each: (_KINDS.index(each.kind), -each.volume * each.height))


def survey(state: State, xray_target: XrayTarget) -> Survey:
    """Find what is too large or too strong for water, unless the user's review has rejected it.

    Nothing is sought with neutrons, to which a heavy water is as large as a small ligand.
    """
    template = state.topology.template
    explained = occupied(state) & ~state.topology.conformers.water
    if template.crystal.observations.scattering_table == "neutron" or not explained.any():
        return Survey([], None)
    surveyor = _Surveyor(state, OmitMap(state, xray_target, explained), explained)
    rejected = [np.array(c.density) for c in template.crystal.review if c.density and not c.keep]
    features = [
        feature
        for feature in surveyor.features()
        if not any(_has_copy_in(xyz, feature.points, template.symmetry) for xyz in rejected)
    ]
    return Survey(features, surveyor.environment)


class _Surveyor:
    """Holds the grid points of an omit map that stand out of the solvent, and their peaks."""

    def __init__(self, state: State, density: OmitMap, explained: Mask) -> None:
        self._settings = settings = state.topology.template.settings.unexplained
        self._density, self.environment = density, Environment(state)
        self._step = max(_FINEST_STEP, density.resolution / 4)
        self._least_volume = settings.least_volume
        self._least_volume *= max(1.0, density.resolution / _WATERS_RESOLVED) ** 3
        self._low = state.xyz[explained].min(axis=0) - REACH
        self._high = state.xyz[explained].max(axis=0) + REACH
        self._solvent = self._solvent_density()
        level = max(settings.least_density, self._solvent + _ABOVE_SOLVENT * density.noise)

        points = np.vstack(
            [plane[self._stands_out(plane, level)] for plane in self._planes(self._step)]
        )
        clearance, _ = self.environment.clearance(points, _CLEAR)
        self._points = points[clearance > _ON_AN_ATOM]
        self._clear = clearance[clearance > _ON_AN_ATOM] >= _CLEAR
        self._values = density(self._points)
        self._tree = cKDTree(self._points)

        tops = np.flatnonzero(self._values > self._solvent)
        for offset in self._step * _AROUND:
            tops = tops[self._values[tops] >= density(self._points[tops] + offset)]
        self._peaks = sites.measured(self._points[tops], density, self.environment)

    def _stands_out(self, points: Floats, level: float) -> Mask:
        """Mark the points above the level, and those that have significant difference density.

        In very good data a mere ripple is significant, so the latter need some density too.
        """
        values = self._density(points)
        significant = self._density.excess(points) > _EXCESS
        return (values > level) | (significant & (values > self._settings.least_density / 2))

    def features(self) -> list[Feature]:
        """Find the metals, then the regions, and then the strong peaks that are in neither."""
        peaks = self._peaks
        # At low resolution a mere water is a weak peak, so what it leaves over must be significant.
        beyond_water = 1 - OXYGEN_ELECTRONS / np.maximum(peaks.electrons, OXYGEN_ELECTRONS)
        excess = beyond_water * (peaks.density - self._solvent)
        significant = excess > _STRONG_EXCESS * self._density.noise
        strong = significant & (peaks.electrons >= self._settings.ion_electrons)
        crowded = (peaks.short_contacts > sites.MOST_SHORT_CONTACTS) & (peaks.electrons > _WHOLE)
        # A water may be better ordered than a loose side chain, but seldom than the average atom.
        usual_water = self._density.oxygen(np.array([np.median(self.environment.b)]), np.zeros(1))[
            0
        ]
        metals, others = [], []
        for k in np.flatnonzero(strong | crowded).tolist():
            bound = sites.coordination(peaks.xyz[k], self.environment)
            if bound.has_room and (bound.like_a_metal or (strong[k] and bound.anchors >= 2)):
                metals.append(self._single(k, bound))
            elif strong[k] and peaks.density[k] > usual_water:
                others.append(self._single(k, bound))

        round_peaks = peaks.xyz[~strong & (peaks.shoulder < _ROUND)]
        unfitted = round_peaks[self._density.excess(round_peaks) >= _STRONG_EXCESS]
        set_aside = [round_peaks]
        for metal in metals:
            assert metal.coordination is not None
            ligands = metal.coordination.ligands
            set_aside += [
                metal.points,
                self.environment.xyz[ligands[self.environment.water[ligands]]],
            ]
        distances, _ = cKDTree(np.vstack(set_aside)).query(
            self._points, distance_upper_bound=WATER_RADIUS
        )
        regions = [
            feature
            for members in self._connected(np.flatnonzero(np.isinf(distances)))
            if (feature := self._region(self._with_outer_atoms(members, unfitted), others))
            is not None
        ]
        apart = [each for each in others if not any(_holds(one, each.xyz) for one in regions)]
        return [*metals, *regions, *apart]

    def _planes(self, step: float) -> Iterator[Floats]:
        """Yield the points of a Cartesian grid over the model's box, a plane at a time."""
        x, y, z = (np.arange(*ends, step) for ends in zip(self._low, self._high, strict=True))
        plane = np.stack(np.meshgrid(0.0, y, z, indexing="ij"), axis=-1).reshape(-1, 3)
        return (plane + [each, 0, 0] for each in x)

    def _solvent_density(self) -> float:
        """Return the median density away from the model, in e/Å³."""
        points = np.vstack(list(self._planes(_SOLVENT_STEP)))
        far = np.isinf(self.environment.clearance(points, _SOLVENT_STEP)[0])
        return max(0.0, float(np.median(self._density(points[far])))) if far.any() else 0.0

    def _height(self, density: float) -> float:
        return float((density - self._solvent) / self._density.noise)

    def _single(self, k: int, bound: sites.Coordination) -> Feature:
        """Describe one peak: an ion if there is room for one."""
        xyz = self._peaks.xyz[k]
        return Feature(
            "ion" if bound.has_room else "peak",
            xyz,
            xyz[None],
            volume=len(self._tree.query_ball_point(xyz, WATER_RADIUS)) * self._step**3,
            height=self._height(self._peaks.density[k]),
            electrons=float(self._peaks.electrons[k]),
            coordination=bound if bound.has_room else None,
        )

    def _connected(self, chosen: Ints) -> Iterator[Ints]:
        """Yield each connected set of these grid points, unless it is too small to matter."""
        pairs = cKDTree(self._points[chosen]).query_pairs(
            _ADJACENT * self._step, output_type="ndarray"
        )
        links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(chosen),) * 2)
        _, label = connected_components(links, directed=False)
        volumes = np.bincount(label) * self._step**3
        for number in np.flatnonzero(volumes >= _STUB * self._least_volume):
            yield chosen[label == number]

    def _with_outer_atoms(self, members: Ints, peaks: Floats) -> Ints:
        """Give a region that is nearly large enough those of the round peaks that it runs into.

        A ligand's hydroxyl or halogen is as round as a water, and was set aside with the waters.
        """
        if len(members) * self._step**3 < _NEARLY * self._least_volume:
            return members
        region = cKDTree(self._points[members])
        joined = peaks[region.query(peaks)[0] < WATER_RADIUS + self._step]
        for own in self._tree.query_ball_point(joined, WATER_RADIUS):
            if own and region.query(self._points[own])[0].min() < _ADJACENT * self._step:
                members = np.union1d(members, own)
        return members

    def _region(self, members: Ints, strong_peaks: list[Feature]) -> Feature | None:
        """Judge a connected region. It is None if water or one strong peak explains it."""
        points, values, cell = self._points[members], self._values[members], self._step**3
        touched, _ = self.environment.near(points, _CONTINUES)
        open_ends = touched[[self.environment.is_open_end(image) for image in touched]]
        if len(open_ends):
            return self._described("protein", points, values, open_ends)
        if cell * len(points) < self._least_volume:
            return None
        for peak in strong_peaks:
            beyond = np.linalg.norm(points - peak.xyz, axis=1) > WATER_RADIUS
            alone = cell * np.count_nonzero(beyond) < self._least_volume / 2
            if alone and not beyond.all():
                return None
        clear = cell * np.count_nonzero(self._clear[members])
        unfitted = self._density.excess(points).max() >= _STRONG_EXCESS
        # Waters in a ligand fit its difference peaks away, but leave it large and high.
        obvious = clear >= 2 * self._least_volume and self._height(values.max()) >= _STRONG_EXCESS
        if obvious or (unfitted and clear >= self._least_volume):
            return self._described("ligand", points, values, open_ends)
        if unfitted or clear >= self._least_volume:
            return self._described("peak", points, values, open_ends)
        return None

    def _described(
        self, kind: UnexplainedKind, points: Floats, values: Floats, open_ends: Ints
    ) -> Feature:
        """Place a region at its point nearest to the centre of its density, which may be empty."""
        centre = np.average(points, axis=0, weights=(values - values.min()) ** 2 + 1e-9)
        xyz = points[np.argmin(np.linalg.norm(points - centre, axis=1))]
        volume = len(points) * self._step**3
        return Feature(kind, xyz, points, volume, self._height(values.max()), open_ends)


def _holds(region: Feature, xyz: Floats) -> bool:
    return bool(np.linalg.norm(region.points - xyz, axis=1).min() < sites.SAME_SITE)


def _has_copy_in(xyz: Floats, points: Floats, symmetry: crystal.symmetry) -> bool:
    """Tell whether a symmetry copy of a position lies within a bond of one of the points."""
    return bool(
        np.linalg.norm(nearest_copies(symmetry, points, xyz) - xyz, axis=1).min() < sites.BOND
    )
