"""Relaxes trials against the data, in a patch of the model that holds only what they touch.

A patch has three layers of sites. The *free* ones move. The *scored* ones are those and all others
that a trial changes: their restraints and contacts make up the patch's energy. Around them stand
their fixed neighbours. The data term is summed over the reflections of small boxes that are cut
from the difference density (see ``xray.boxes``), so the work does not grow with the crystal.

The unchanged patch is relaxed too, and costs are counted from it. That cancels what any model would
gain there, from the approximations of the boxes or from not having converged. What a trial
does to the bulk solvent is added afterwards (``displaced_solvent``).
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len, rfftn

from rrr_cctbx.core.arrays import Floats, Ints, Mask
from rrr_cctbx.core.sparse import among, distinct
from rrr_cctbx.refinement.minimiser import descend, zone_energy
from rrr_cctbx.refinement.target import Target
from rrr_cctbx.search.displaced_solvent import DisplacedSolvent
from rrr_cctbx.search.move import Trial
from rrr_cctbx.search.view import View
from rrr_cctbx.state.exclusions import Exclusions
from rrr_cctbx.state.state import BUFFER, Change, consistent
from rrr_cctbx.state.table import ANISO, COLUMNS, OCCUPANCY, OWN_ANISO, positive_definite
from rrr_cctbx.state.topology import Topology
from rrr_cctbx.xray import boxes, local_fit
from rrr_cctbx.xray.boxes import Boxes, box_misfit

_NEIGHBOUR_RANGE = 4.6  # Å from a heavy atom to whatever it or its hydrogens may come to touch
_CONTACT_BUFFER = 1.5 * BUFFER  # Å; wider than a model's, since contacts are listed only once
_LARGEST_BOX = 1200.0  # Å³ within the outermost atoms; a larger box is slower than its two halves
_BOX_MARGIN = 0.9  # Å between the outermost atoms and the faces, for the atoms' own width
_RIPPLE_MARGIN = 0.55  # a further margin for their ripples, in units of the resolution
_STEPS = 120  # of the minimiser; a patch that scores more atoms gets a step for each
_TOLERANCE = 0.03  # χ²; the minimiser stops when three steps gain less
_DESCENTS = 3  # at most, until the occupancies leave room for the atoms that share space
_SOLVENT_MATTERS = 25.0  # χ²; the solvent seldom makes a gain of a trial that is short by more
_SCORED, _MOVED = 1, 2  # the bits that stand for two sets of atoms in ``Target.zones``


def relaxed(view: View, trials: list[Trial]) -> list[Trial]:
    """Relax the trials of one move, and return them with their final costs and atoms."""
    patch = Patch(view, trials)
    baseline, unchanged = patch.relax(None, np.inf)
    solvent = view.shared(DisplacedSolvent)
    solvent_baseline = cache(lambda: solvent.cost(unchanged))
    results = []
    for trial in trials:
        energy, change = patch.relax(trial.change, aim=baseline - trial.penalty)
        cost = energy - baseline
        if cost + trial.penalty < _SOLVENT_MATTERS:
            cost += solvent.cost(change) - solvent_baseline()
        results.append(replace(trial, change=change, cost=cost, error_bound=0.0))
    return results


class RelaxedPatch(NamedTuple):
    """The outcome of relaxing a patch."""

    energy: float  # in χ², from an origin that is the same for all trials of the patch
    change: Change  # the relaxed atoms of the scored sites


class _Layout(NamedTuple):
    """The atoms of a patch, without their values."""

    topology: Topology
    free: Mask
    scored: Mask
    data: Boxes


class Patch:
    """The part of a model, and of its difference density, in which some trials are relaxed."""

    def __init__(self, view: View, trials: list[Trial]) -> None:
        template = view.template
        self._view = view
        self._layouts: dict[tuple[bytes, ...], _Layout] = {}
        self._free = distinct(np.concatenate([trial.free for trial in trials]))
        self._core = distinct(np.concatenate([trial.core for trial in trials]))
        changed = np.concatenate([self._free, *(trial.change.cleared for trial in trials)])
        self._scored = distinct(np.append(changed, template.riders_on.union(changed)))
        self._restraints = template.restraints_on.union(self._scored)

        # The patch must hold the scored atoms wherever they are: now, or in any of the trials.
        old = view.topology.atoms_of(self._scored)
        changes = [trial.change for trial in trials]
        site = np.concatenate([view.conformers.site[old], *(change.site for change in changes)])
        xyz = np.vstack([view.state.xyz[old], *(change.rows[:, :3] for change in changes)])
        prototype_index = template.prototype[site, -1]
        heavy = ~template.prototypes.hydrogen[prototype_index]
        self._atoms, self._operators = self._with_neighbours(xyz[heavy])

        moving = heavy & among(site, self._free)
        residue = template.prototypes.residue[prototype_index[moving]]
        parts = _box_sized_parts(xyz[moving], residue) if moving.any() else []
        self._scatterer_kinds = distinct(view.relaxer.xray_target.scatterers.kind[prototype_index])
        self._residues_by_box = [distinct(residue[part]) for part in parts]
        self._boxes = [_box(view, xyz[moving][part], self._scatterer_kinds) for part in parts]
        self._reflections = np.concatenate(
            [boxes.NO_BOXES.reflections] if not parts else [box.reflections for box in self._boxes]
        )

    def relax(self, change: Change | None, aim: float) -> RelaxedPatch:
        """Make a change in the patch, and minimise its energy.

        The minimiser gives up early if the energy stays far above ``aim``. The first call must be
        without a change, since it stores the structure factors of the atoms that trials replace.
        """
        site, altloc, table = self._atoms_after(change)
        topology, free, scored, data = self._layout(site, altloc, table[:, OCCUPANCY])
        table = consistent(topology, table)
        if change is None:
            box_misfit(data, table, np.zeros((0, COLUMNS)))  # with no gradient, it stores them
        # A descent may overstep a limit of shared space, or bring atoms into each other's place.
        exclusions = Exclusions.of(topology, table[:, :3], table[:, OCCUPANCY], self._operators)
        for _ in range(_DESCENTS):
            if exclusions.clusters:
                table[:, OCCUPANCY] = exclusions.project(table[:, OCCUPANCY])
            target = self._target(topology, table, scored, data, exclusions)
            energy = _minimise(target, table, free, scored, aim)
            if energy > aim:  # it is no gain, and limits could only make it worse
                break
            exclusions = Exclusions.of(topology, table[:, :3], table[:, OCCUPANCY], self._operators)
            if exclusions.hold(table[:, OCCUPANCY]):
                break
        return RelaxedPatch(
            energy, Change(self._scored, site[scored], altloc[scored], table[scored])
        )

    def _layout(self, site: Ints, altloc: Ints, occupancy: Floats) -> _Layout:
        """Return what follows from the patch's list of atoms, which many trials have in common."""
        view = self._view
        key = site.tobytes(), altloc.tobytes(), np.sign(occupancy - 1).tobytes()
        if key not in self._layouts:
            free = among(site, self._free)
            held = ~free & ~view.template.prototypes.hydrogen[view.template.prototype[site, -1]]
            waters_pass = view.topology.waters_pass
            topology = Topology(
                view.template, site, altloc, occupancy, self._restraints, held, waters_pass
            )
            scored = among(site, self._scored)
            self._layouts[key] = _Layout(topology, free, scored, self._data(topology, free))
        return self._layouts[key]

    def _with_neighbours(self, xyz: Floats) -> tuple[Ints, Floats]:
        """Return all atoms of the patch, and the symmetry operators that bring any near ``xyz``."""
        view, images = self._view, self._view.surroundings.images
        near = view.surroundings.near(xyz, _NEIGHBOUR_RANGE)
        operators = images.operators[distinct(np.append(0, images.operator[near]))]
        touching = view.conformers.site[images.atom[near]]
        restrained = view.template.sites_of(self._restraints)
        anchor = view.conformers.site[:1]  # any site, so that removing a lone water leaves an atom
        sites = np.concatenate([self._scored, touching, restrained, anchor])
        return view.topology.atoms_of(sites), operators

    def _atoms_after(self, change: Change | None) -> tuple[Ints, Ints, Floats]:
        """Return the sites, altlocs and rows of the patch's atoms, once the change is made."""
        view, atoms = self._view, self._atoms
        site = view.conformers.site[atoms]
        if change is None:
            return site, view.conformers.altloc[atoms], view.state.table[atoms]
        return change.after(view.topology, view.state.table, atoms[~among(site, change.cleared)])

    def _data(self, topology: Topology, free: Mask) -> Boxes:
        """Assign the atoms whose density may change to the boxes.

        Riding hydrogens count only in the core, since the others hardly move.
        """
        conformers, scatterers = topology.conformers, self._view.relaxer.xray_target.scatterers
        rides_on_core = (among(conformers.site, self._core) & free)[topology.carrier]
        counted = np.flatnonzero(np.where(topology.riding, rides_on_core, free))
        residue = conformers.residue[topology.carrier[counted]]
        atoms_by_box = [counted[among(residue, residues)] for residues in self._residues_by_box]
        atoms = np.concatenate([counted[:0], *atoms_by_box])
        kind = scatterers.kind[topology.prototype_index[atoms]]
        form_factor_field = boxes.FORMS + np.searchsorted(self._scatterer_kinds, kind)
        sizes = [
            (len(box.reflections), len(members))
            for box, members in zip(self._boxes, atoms_by_box, strict=True)
        ]
        start = np.cumsum([(0, 0), *sizes], axis=0)
        corners = np.array([box.corner for box in self._boxes]).reshape(-1, 3)
        return Boxes(start, corners, self._reflections, np.column_stack([atoms, form_factor_field]))

    def _target(
        self, topology: Topology, table: Floats, scored: Mask, data: Boxes, exclusions: Exclusions
    ) -> Target:
        """Put the restraints, the contacts of the scored atoms and the data together."""
        relaxer = self._view.relaxer
        contacts = topology.contacts(table[:, :3].copy(), _CONTACT_BUFFER, scored, self._operators)
        overlaps = relaxer.xray_target.overlaps.own(table[scored], topology.prototype_index[scored])
        data_curvature = np.zeros_like(table)
        data_curvature[scored] = local_fit.curvature(table[scored], overlaps)
        return Target(
            topology,
            table,
            contacts,
            relaxer.strategy,
            data_curvature,
            boxes=data,
            exclusions=exclusions,
        )


def _minimise(target: Target, table: Floats, free: Mask, scored: Mask, aim: float) -> float:
    """Refine the free atoms of ``table`` in place, and return the energy of the scored ones."""
    blocks = target.atom_blocks(free) + target.occupancy_blocks(np.zeros(len(table)))
    variables = target.parameterised(blocks)
    sets = np.where(scored, _SCORED, 0)
    sets[variables.entry // COLUMNS] |= _MOVED
    scored_zone, moved_zone = target.zones(variables, sets, 2)

    # The energy of all scored atoms is evaluated once. The descent sums only what it can change.
    objective, gradient = target.objective, np.zeros_like(table)
    energy = zone_energy(objective, variables, scored_zone, table, gradient)
    steps = max(_STEPS, int(np.count_nonzero(scored)))
    gain_needed = max(energy - aim, 0.0)
    first, last = descend(
        objective, variables, moved_zone, table, gradient, steps, _TOLERANCE, gain_needed
    )
    anisotropic = scored & (table[:, OWN_ANISO] > 0)
    table[anisotropic, ANISO] = positive_definite(table[anisotropic, ANISO])
    return energy + last - first


class _Box(NamedTuple):
    """A piece of the difference density, as the reflections of a small P1 cell."""

    corner: Floats  # (3,) the origin of its phases, in Å
    reflections: Floats  # with the fields that ``xray.boxes`` lists


def _box(view: View, xyz: Floats, scatterer_kinds: Ints) -> _Box:
    """Cut a box that fits these points out of the difference density, and transform it."""
    xray_target, density = view.relaxer.xray_target, view.density
    s_max = xray_target.overlaps.s_max
    axes, low, high = _extent(xyz)
    margin = _BOX_MARGIN + _RIPPLE_MARGIN * density.resolution
    corner, lengths = (low - margin) @ axes, high - low + 2 * margin

    # Sample the sharpest map a little finer than the Nyquist spacing.
    grid = [next_fast_len(int(2 * s_max * length) + 2, real=True) for length in lengths]
    x, y, z = (
        np.outer(np.arange(points) * length / points, axis)
        for points, length, axis in zip(grid, lengths, axes, strict=True)
    )
    samples = density.residual_at((corner + x)[:, None, None] + (y[:, None] + z), 0)
    spectrum = rfftn(samples.astype(np.float32))

    indices, s_in_box, s_squared = _unique_reflections(grid, lengths, s_max)
    s = s_in_box @ axes
    # The map was blurred with a typical atom, which is divided out again.
    residual = 2 / samples.size * spectrum[indices].conj() / density.typical(s_squared, 0)
    # A reflection and its Friedel mate stand for 2 / volume of reciprocal space.
    weight = xray_target.overlaps.weight_density(s_squared) * density.unmasked(s_squared) ** 2
    weight *= 2 / lengths.prod()
    # Every atom has adapted a little to the present model and would adapt to the changed one, but
    # a patch holds them still. The part of a change that they would absorb is the leverage.
    weight *= 1 - np.interp(s_squared, xray_target.transforms.shells.centres, xray_target.leverage)
    old_f = np.zeros_like(weight)  # filled in when the unchanged patch is relaxed
    form_factors = [xray_target.scatterers.of_kind(kind, s_squared) for kind in scatterer_kinds]
    fields = [*s.T, weight, residual.real, residual.imag, old_f, old_f, *form_factors]
    return _Box(corner, boxes.packed(np.array(fields)))


def _unique_reflections(
    grid: list[int], lengths: Floats, s_max: float
) -> tuple[tuple[Ints, ...], Floats, Floats]:
    """List one reflection of each Friedel pair of a box, out to ``s_max`` and without F(000).

    Returns their indices in the real FFT of the grid, their vectors s along the box's axes in
    Å⁻¹, and s².
    """
    sx, sy, sz = (
        np.fft.fftfreq(points, length / points)
        for points, length in zip(grid, lengths, strict=True)
    )
    sz = np.abs(sz[: grid[2] // 2 + 1])
    s_squared = (sx**2)[:, None, None] + (sy[:, None] ** 2 + sz**2)
    half_plane = (sy > 0) | ((sy == 0) & (sx > 0)[:, None])
    half_space = (sz > 0) | half_plane[:, :, None]
    indices = np.nonzero(half_space & (s_squared <= s_max**2))
    i, j, k = indices
    return indices, np.column_stack([sx[i], sy[j], sz[k]]), s_squared[indices]


def _extent(xyz: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the points' principal axes, and their least and greatest coordinates on those.

    The axes are rows, and the longest is the last.
    """
    centred = xyz - xyz.mean(axis=0)
    axes = np.linalg.eigh(centred.T @ centred)[1].T
    along = xyz @ axes.T
    return axes, along.min(axis=0), along.max(axis=0)


def _box_sized_parts(xyz: Floats, residue: Ints) -> list[Ints]:
    """Halve a set of points across its longest axis until each part fits a box.

    Residues stay whole, because the overlap between atoms in different boxes is neglected.
    """
    axes, low, high = _extent(xyz)
    _, member = np.unique(residue, return_inverse=True)
    residue_centre = (np.bincount(member, xyz @ axes[2]) / np.bincount(member))[member]
    in_first_half = residue_centre < (residue_centre.min() + residue_centre.max()) / 2
    volume = np.prod(high - low + 1)  # 1 Å is added, so that a flat set has a volume too
    if volume < _LARGEST_BOX or not in_first_half.any():
        return [np.arange(len(xyz))]
    halves = np.flatnonzero(in_first_half), np.flatnonzero(~in_first_half)
    return [half[part] for half in halves for part in _box_sized_parts(xyz[half], residue[half])]
