"""A model among its restraints and the local model of its data: what a relaxation descends."""

import copy

import numpy as np
from cctbx import xray

from rrr_cctbx.arrays import Floats, Ints, Mask
from rrr_cctbx.atoms import Atoms
from rrr_cctbx.crystal.conformers import Conformers
from rrr_cctbx.crystal.contacts import ContactFinder
from rrr_cctbx.crystal.crystal import Crystal
from rrr_cctbx.crystal.geometry import cartesian_operator, read_geometry
from rrr_cctbx.relax import local_fit, terms
from rrr_cctbx.relax.descent import Objective, Ties, Zone, descend, evaluate
from rrr_cctbx.relax.energies import SIMILARITY, bonded_energy, contact_energy
from rrr_cctbx.relax.occupancies import Occupancies
from rrr_cctbx.relax.riding import PARENT, RIDER, ROTOR, Riders, find_riders, place_riders
from rrr_cctbx.relax.table import LOG_B, OCCUPANCY, TORSION
from rrr_cctbx.sparse import Lists, distinct

_BUFFER = 0.7  # Å; contacts are listed again when an atom has moved by half of this
_CONTACT_STIFFNESS = 60.0  # of an atom held by its contacts alone, per Å²
_ROTOR_STIFFNESS = 20.0  # per radian²
_TWIN_SIGMA = 0.5  # of ln B between conformers of one atom


class Landscape:
    """``p`` is the parameter table, and ``shape`` each atom's b_aniso / b."""

    def __init__(self, crystal: Crystal, refine_occupancies: bool) -> None:
        atoms = crystal.atoms()
        size = len(atoms)
        self.conformers = conformers = Conformers.of(crystal.model.get_hierarchy())
        self.fixed: Mask = np.zeros(size, dtype=bool) if crystal.fixed is None else crystal.fixed
        self._geometry = geometry = read_geometry(crystal.model)
        self.riders = self._read(atoms)
        self.riding: Mask = np.isin(np.arange(size), self.riders.atoms[:, RIDER])
        self.bonds: Ints = geometry.bonds.atoms[~geometry.bonds.symmetric]
        self.leader = self._leaders()
        stiff = self.bonds[~self.riding[self.bonds].any(axis=1)]
        twins = np.column_stack(
            [np.repeat(np.arange(size), conformers.twin.shape[1]), conformers.twin.ravel()]
        )
        twins = twins[(twins[:, 0] < twins[:, 1]) & ~self.riding[twins].any(axis=1)]
        self.own_terms = terms.make_terms(geometry, self.riders, np.vstack([stiff, twins]), size)
        self.terms = self.own_terms
        similarities = np.flatnonzero(self.terms.kind == SIMILARITY)
        self.b_bonds, self._b_terms = stiff, similarities[: len(stiff)]
        self.terms.values[similarities[len(stiff) :], 0] = _TWIN_SIGMA**-2
        self.occupancies = Occupancies.of(
            conformers,
            self.bonds,
            self.leader,
            atoms.occupancy,
            self.fixed | (not refine_occupancies),
        )
        self.weight = 1.0
        self.carrier = np.arange(size)  # the parent of a rider; any other atom itself
        self.carrier[self.riders.atoms[:, RIDER]] = self.riders.atoms[:, PARENT]

        self._terms_of = Lists.of(self.terms.atoms, terms.term_of_entry(self.terms), size)
        self._riders_of = Lists.containing(self.riders.atoms, size)
        both_ways = np.vstack([stiff, twins, stiff[:, ::-1], twins[:, ::-1]])
        self.neighbours = Lists.of(both_ways[:, 0], both_ways[:, 1], size)
        self._rotors = Lists.of(
            np.where(self.riders.atoms[:, ROTOR] >= 0, self.riders.atoms[:, PARENT], -1),
            self.riders.atoms[:, ROTOR],
            size,
        )
        none = np.zeros((0, 2), dtype=np.int64)
        self._ties = Ties(*_special_positions(crystal.model.get_xray_structure()), none, none)
        self.special = self._ties.special
        self._find_contacts = ContactFinder(crystal.model, conformers)
        self._settle_in()

    def load(self, atoms: Atoms) -> None:
        """Start again from other parameters for the same atoms."""
        self._read(atoms)
        self._settle_in()

    def atoms(self) -> Atoms:
        b = np.exp(self.p[:, LOG_B])
        return Atoms(self.p[:, :3].copy(), b, self.shape * b[:, None], self.p[:, OCCUPANCY].copy())

    def place_riders(self) -> None:
        place_riders(self.riders, np.arange(len(self.riders.atoms)), self.p)

    def ignore_labels_in_targets(self) -> None:
        self.terms = terms.blind_to_labels(self.own_terms, self.conformers)

    def set_b_sigma(self, sigma: float) -> None:
        """Expect ln B to differ by ``sigma`` between bonded atoms."""
        self.terms.values[self._b_terms, 0] = self.own_terms.values[self._b_terms, 0] = sigma**-2

    def list_contacts(self, anew: bool = False) -> None:
        """List the contacts again if the list may have gone stale."""
        if anew or np.linalg.norm(self.p[:, :3] - self._listed_at, axis=1).max() > _BUFFER / 2:
            self._listed_at: Floats = self.p[:, :3].copy()
            self.contacts = self._find_contacts(self._listed_at, _BUFFER)
            self._contacts_of = Lists.containing(self.contacts.pairs[:, :2], len(self.p))

    def set_density(self, slope: Floats, pairs: Ints, overlaps: Floats) -> None:
        """Make the present model the reference of the local fit."""
        self.fit = local_fit.make_local_fit(self.p, slope, pairs, overlaps)
        self._slope, self._place = slope, self.fit.atom_at.copy()
        self._pairs_of = Lists.containing(self.fit.pairs, len(self.p))
        self.set_weight(self.weight)

    def slope(self) -> Floats:
        """(n, 5) the misfit's first derivatives in each atom's place, at the reference."""
        return self._slope[self._place]

    def density_stiffness(self) -> Floats:
        """(n, 5) its second derivatives."""
        return local_fit.stiffness(self.fit)[self._place]

    def set_weight(self, weight: float) -> None:
        """Weigh the geometry against the data."""
        self.weight = weight
        by_position, by_log_b = terms.stiffness(self.terms, len(self.p))
        stiffness = np.zeros_like(self.p)
        stiffness[:, :5] = self.density_stiffness()
        rotors = self.riders.atoms[self.riders.atoms[:, ROTOR] >= 0]
        turning = weight * _ROTOR_STIFFNESS + stiffness[rotors[:, RIDER], 0]
        stiffness[:, :3] += weight * (by_position + _CONTACT_STIFFNESS)[:, None]
        stiffness[:, LOG_B] += by_log_b
        self._occupancy_stiffness = stiffness[:, OCCUPANCY].copy()
        stiffness[:, OCCUPANCY] = 0
        stiffness[self.riding | self.fixed] = 0
        np.add.at(stiffness[:, TORSION], rotors[:, ROTOR], turning)
        self.compliance = np.divide(1, stiffness, out=np.zeros_like(stiffness), where=stiffness > 0)

    def geometry_energy(self) -> float:
        """The restraints' part of the objective."""
        rest = self.p, np.zeros_like(self.p), self.weight, np.zeros(0)
        bonded = bonded_energy(self.terms, np.arange(len(self.terms.kind)), *rest)
        every = np.arange(len(self.contacts.pairs))
        return bonded + contact_energy(self.contacts, every, *rest)

    def zone(self, free: Ints) -> Zone:
        """These atoms, their hydrogens, and all that depends on them."""
        free = np.concatenate([free, self._rotors.union(free)])
        riders = self._riders_of.union(free)
        atoms = distinct(np.concatenate([free, self.riders.atoms[riders, RIDER]]))
        free = distinct(free)
        rows, columns = np.nonzero(self.compliance[free])
        return Zone(
            atoms,
            self._terms_of.union(atoms),
            self._contacts_of.union(atoms),
            riders,
            self._pairs_of.union(self._place[atoms]),
            np.column_stack([free[rows], columns]),
            self.compliance[free[rows], columns],
        )

    def evaluate(self, zone: Zone) -> tuple[float, Floats]:
        """The energy of a zone's terms, and their derivatives."""
        g = np.zeros_like(self.p)
        return evaluate(self._objective(self._ties), zone, self.p, g), g

    def relax(self, zone: Zone, steps: int, tolerance: float, excess: float = 0.0) -> float:
        """Descend within a zone, at fixed occupancies; see ``descend``."""
        return descend(self._objective(self._ties), zone, self.p, steps, tolerance, excess)

    def relax_all(self, steps: int, tolerance: float, occupancies: bool = False) -> float:
        """Descend with the whole model, and return the fall in energy."""
        size, ties = len(self.p), self._ties
        compliance = self.compliance.copy()
        groups = self.occupancies
        if occupancies and len(groups.family):
            member = np.flatnonzero(groups.group >= 0)
            held = groups.held(self.p[:, OCCUPANCY], self.slope()[:, OCCUPANCY])
            family = groups.family[groups.group[member]]
            mean = np.bincount(family, self._occupancy_stiffness[member]) / np.bincount(family)
            compliance[member, OCCUPANCY] = 1 / mean[family]
            ties = ties._replace(
                members=np.column_stack([member, groups.group[member]]),
                groups=np.column_stack(
                    [groups.sizes, np.where(held[groups.family], groups.family, -1)]
                ),
            )
        counts = size, len(self.terms.kind), len(self.contacts.pairs), len(self.riders.atoms)
        zone = Zone(
            *map(np.arange, counts),
            np.arange(len(self.fit.pairs)),
            np.ascontiguousarray(np.argwhere(compliance)),
            compliance[compliance != 0],
        )
        fall = descend(self._objective(ties), zone, self.p, steps, tolerance, 0.0)
        if occupancies:
            self.p[:, OCCUPANCY] = groups.project(self.p[:, OCCUPANCY])
        self.list_contacts()
        return fall

    def branch(self) -> "Landscape":
        """A copy on which to try a move. It shares everything that a move leaves alone."""
        other = copy.copy(self)
        other.p = self.p.copy()
        return other

    def exchange(self, atoms: Ints, sources: Ints) -> None:
        """Put each atom where its source is. Occupancies stay with the labels."""
        occupancy = self.p[atoms, OCCUPANCY]
        self.p[atoms] = self.p[sources]
        self.p[atoms, OCCUPANCY] = occupancy
        self._place, atom_at = self._place.copy(), self.fit.atom_at.copy()
        self._place[atoms] = self._place[sources]
        atom_at[self._place[atoms]] = atoms
        self.fit = self.fit._replace(atom_at=atom_at)

    def adopt(self, branch: "Landscape", atoms: Ints, sources: Ints) -> None:
        """Take over a branch on which these atoms were exchanged."""
        self.p, self._place, self.fit = branch.p, branch._place, branch.fit
        self.shape[atoms] = self.shape[sources]
        self._listed_at[atoms] = self._listed_at[sources]

    def _read(self, atoms: Atoms) -> Riders:
        b = np.maximum(atoms.b, np.where(self.fixed, 1e-6, 1.0))
        self.p = np.column_stack([atoms.xyz, np.log(b), atoms.occupancy, np.zeros(len(b))])
        self.shape: Floats = atoms.b_aniso / b[:, None]
        riders, self.p[:, TORSION] = find_riders(
            self._geometry, self.conformers, self.p, self.fixed
        )
        return riders

    def _settle_in(self) -> None:
        self.shape[self.riding] = 0
        self.p[:, OCCUPANCY] = self.occupancies.project(self.p[:, OCCUPANCY])
        self.place_riders()
        self.list_contacts(anew=True)

    def _objective(self, ties: Ties) -> Objective:
        return Objective(self.terms, self.contacts, self.riders, self.fit, ties, self.weight)

    def _leaders(self) -> Ints:
        """For each split hydrogen the nearest split heavy atom that places it; else the atom."""
        letter, hydrogen = self.conformers.letter, self.conformers.hydrogen
        leader = np.arange(len(letter))
        for h, parent in (self.bonds.T, self.bonds.T[::-1]):
            follows = hydrogen[h] & ~hydrogen[parent] & (letter[parent] >= 0) & (letter[h] >= 0)
            leader[h[follows]] = parent[follows]
        h = self.riders.atoms[:, RIDER]
        for frame in self.riders.atoms[:, 4:0:-1].T:
            leader[h[letter[frame] >= 0]] = frame[letter[frame] >= 0]
        return leader


def _special_positions(structure: xray.structure) -> tuple[Ints, Floats]:
    """The atoms on special positions, and the projectors that keep them there."""
    atoms = np.array(structure.special_position_indices(), dtype=np.int64)
    table, cell = structure.site_symmetry_table(), structure.unit_cell()
    projectors = [cartesian_operator(cell, table.get(int(i)).special_op())[:, :3] for i in atoms]
    return atoms, np.array(projectors).reshape(-1, 3, 3)
