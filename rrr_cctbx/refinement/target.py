"""The target of a descent: a model's objective, with the variables that can move it."""

from typing import NamedTuple

import numpy as np

from rrr_cctbx.core.arrays import Floats, Ints, Mask
from rrr_cctbx.core.kernels import parallel_map
from rrr_cctbx.model.contacts import Contacts
from rrr_cctbx.refinement import parameterisation, rigid_bodies
from rrr_cctbx.refinement.anchors import NO_ANCHORS, Anchors
from rrr_cctbx.refinement.minimiser import descend
from rrr_cctbx.refinement.objective import Objective, Zone
from rrr_cctbx.refinement.parameterisation import Block, Parameterisation
from rrr_cctbx.refinement.shared_occupancies import within_limits
from rrr_cctbx.refinement.strategy import Strategy
from rrr_cctbx.state.energies import BOND, CONTACT, bonded_energy, contact_energy
from rrr_cctbx.state.exclusions import Exclusions
from rrr_cctbx.state.riding import RIDER, ROTOR
from rrr_cctbx.state.state import State
from rrr_cctbx.state.table import (
    ANISO,
    COLUMNS,
    LOG_B,
    OCCUPANCY,
    OWN_ANISO,
    RIDING_B,
    TORSION,
    positive_definite,
)
from rrr_cctbx.state.terms import ACTS_ON
from rrr_cctbx.state.topology import Topology
from rrr_cctbx.xray import local_fit
from rrr_cctbx.xray.boxes import NO_BOXES, Boxes
from rrr_cctbx.xray.local_fit import NO_FIT, LocalFit

# Rough curvatures at unit weight, which serve only to precondition the minimiser.
_CONTACT_CURVATURE = 60.0  # χ² per Å², of an atom that its contacts alone hold
_ROTOR_CURVATURE = 20.0  # χ² per radian², for each hydrogen of a rotor

# A large model is cut into *runs* of residues, which descend side by side.
_LEAST_RUN = 300  # atoms
_MOST_RUNS = 32  # each takes one bit of an integer
_SHARED_PER_RUN = 4  # variables that span runs; with so many, as of TLS, the model descends as one


class Target:
    """The objective about one atom table, and its curvature.

    Nothing alters it: a descent works on a table of the caller's. The data enter as a local ``fit``
    or as ``boxes``, and ``data_curvature`` is what they give to each entry of the table.
    """

    def __init__(
        self,
        topology: Topology,
        table: Floats,
        contacts: Contacts,
        strategy: Strategy,
        data_curvature: Floats,
        fit: LocalFit = NO_FIT,
        boxes: Boxes = NO_BOXES,
        exclusions: Exclusions | None = None,
        anchors: Anchors = NO_ANCHORS,
    ) -> None:
        self.topology, self.table, self.strategy = topology, table, strategy
        self.exclusions = Exclusions.none(topology) if exclusions is None else exclusions
        weights = strategy.weights()
        self.objective = Objective(topology.terms, weights, contacts, fit, boxes, anchors)
        self.curvature = _total_curvature(topology, weights, data_curvature)
        if len(anchors.weight):
            self.curvature += 2 * anchors.weight

    @staticmethod
    def of(
        state: State, strategy: Strategy, fit: LocalFit, anchors: Anchors = NO_ANCHORS
    ) -> "Target":
        """The target of a whole state, with a local fit for the data."""
        size = len(state.table)
        data_curvature = local_fit.curvature(fit.reference[:size], fit.overlaps[:size])
        model = state.topology, state.table, state.contacts
        return Target(*model, strategy, data_curvature, fit, NO_BOXES, state.exclusions, anchors)

    def atom_blocks(self, free: Mask | None = None) -> list[Block]:
        """The variables that belong to single atoms: to the ``free`` ones, or else to all."""
        topology, table = self.topology, self.table
        if free is None:
            free = ~topology.riding
        movable = free & ~topology.fixed & ~topology.riding
        rigid = rigid_bodies.members(topology, self.strategy) >= 0
        anisotropic = movable & (self.strategy.displacements == "anisotropic")
        return [
            *parameterisation.positions(topology, movable),
            *parameterisation.b_values(table, movable, rigid),
            *parameterisation.anisotropies(topology, table, anisotropic),
            *parameterisation.rotors(topology, free),
        ]

    def occupancy_blocks(self, gradient: Floats) -> list[Block]:
        """The variables for the occupancies, given the misfit's ``gradient`` by each atom's."""
        occupancy, exclusions = self.table[:, OCCUPANCY], self.exclusions
        held = self.topology.occupancies.held(occupancy, gradient)
        by_family = parameterisation.occupancies(self.topology, held)
        return within_limits(by_family, exclusions, occupancy, gradient)

    def parameterised(self, blocks: list[Block]) -> Parameterisation:
        """These variables, preconditioned by the target's curvature."""
        return Parameterisation.of(blocks, self.curvature, self.topology.riders)

    def whole(self, by: Parameterisation) -> Zone:
        """The zone of the whole model. Terms whose kind has no weight are left out."""
        objective = self.objective
        return Zone(
            atoms=np.arange(len(self.table)),
            terms=np.flatnonzero(objective.weights[objective.terms.kind]),
            contacts=np.arange(len(objective.contacts.pairs)),
            pairs=np.arange(len(objective.fit.pairs)),
            riders=np.arange(len(by.riders.atoms)),
            variables=np.arange(len(by.owner)),
        )

    def zones(self, by: Parameterisation, sets: Ints, count: int) -> list[Zone]:
        """The zone of each of ``count`` sets of atoms. Bit k of ``sets`` puts an atom in set k.

        A zone has the variables that move no atom outside its set, the riders that its atoms help
        to place, and all the terms that depend on its atoms or its riders.
        """
        objective, terms, frames = self.objective, self.objective.terms, by.riders.atoms
        atom_bits = np.append(sets, 0)  # so that atom −1 is in no set
        # ``reduceat`` needs one more element, since the last of the starts is the end.
        entry_bits = np.append(atom_bits[by.entry // COLUMNS], -1)
        variable_bits = np.bitwise_and.reduceat(entry_bits, by.start)[:-1]
        rider_bits = np.bitwise_or.reduce(atom_bits[frames], axis=1)
        atom_bits[frames[:, RIDER]] = rider_bits
        term_bits = np.bitwise_or.reduceat(atom_bits[np.append(terms.atoms, -1)], terms.start)[:-1]
        term_bits[objective.weights[terms.kind] == 0] = 0
        contact_bits, pair_bits = (
            atom_bits[pairs[:, 0]] | atom_bits[pairs[:, 1]]
            for pairs in (objective.contacts.pairs, objective.fit.pairs)
        )
        bits = Zone(atom_bits, term_bits, contact_bits, pair_bits, rider_bits, variable_bits)
        return [
            Zone._make(((each & (1 << k)) != 0).nonzero()[0] for each in bits) for k in range(count)
        ]

    def descended(self, blocks: list[Block], steps: int, tolerance: float) -> Floats:
        """The table after a descent of the whole model on these variables.

        In a large model, runs of residues first descend side by side, each among fixed neighbours.
        A few steps of the whole then mend the seams, and move the variables that span runs.
        """
        by = self.parameterised(blocks)
        table = self._descended_in_runs(by, 2 * steps // 3, tolerance)
        if table is None:
            table = self.table.copy()
        else:
            steps //= 6
        gradient = np.zeros_like(table)
        descend(self.objective, by, self.whole(by), table, gradient, steps, tolerance, 0.0)
        own = table[:, OWN_ANISO] > 0
        table[own, ANISO] = positive_definite(table[own, ANISO])
        return table

    def _descended_in_runs(
        self, by: Parameterisation, steps: int, tolerance: float
    ) -> Floats | None:
        """The table after each run has descended alone; None if the model must descend as one.

        The number of runs is a power of two, and does not depend on the number of threads.
        """
        size, residue = len(self.table), self.topology.conformers.residue
        count = min(2 ** int(np.log2(max(size / _LEAST_RUN, 1))), _MOST_RUNS)
        if count == 1:
            return None
        atoms_up_to_residue = np.cumsum(np.bincount(residue))
        run_of_residue = (atoms_up_to_residue - 1) * count // size
        # A water descends with what it shares space with, since one variable may move them both.
        pairs = self.exclusions.pairs
        pairs = pairs[self.topology.conformers.water[pairs[:, 0]]]
        for water, other in residue[pairs].tolist():
            run_of_residue[water] = run_of_residue[min(water, other)]
        run = run_of_residue[residue]
        zones = self.zones(by, 1 << run, count)
        shared = len(by.owner) - sum(len(zone.variables) for zone in zones)
        if shared >= _SHARED_PER_RUN * count:
            return None

        def descended_rows(k: int) -> Floats:
            own, gradient = self.table.copy(), np.zeros(self.table.shape)
            descend(self.objective, by, zones[k], own, gradient, steps, tolerance / count, 0.0)
            return own[run == k]

        table = self.table.copy()
        for k, rows in enumerate(parallel_map(descended_rows, range(count))):
            table[run == k] = rows
        return table


def _total_curvature(topology: Topology, weights: Floats, data_curvature: Floats) -> Floats:
    """A rough second derivative of the data and the restraints by each entry of the table."""
    curvature = data_curvature + topology.curvature * weights @ ACTS_ON
    curvature[:, :3] += weights[CONTACT] * _CONTACT_CURVATURE
    curvature[:, RIDING_B] = data_curvature[:, LOG_B]
    turning = topology.riders.atoms[topology.riders.atoms[:, ROTOR] >= 0]
    # A hydrogen is about 1 Å from its axis, so its curvature per Å² is also that per radian².
    by_hydrogen = weights[BOND] * _ROTOR_CURVATURE + data_curvature[turning[:, RIDER], 0]
    np.add.at(curvature[:, TORSION], turning[:, ROTOR], by_hydrogen)
    return curvature


def restraint_energy(state: State, strategy: Strategy) -> float:
    """The total energy of a state's bonded terms and contacts, in χ²."""
    terms, contacts, weights = state.topology.terms, state.contacts, strategy.weights()
    table = state.table.copy()  # the kernels are compiled for tables that can be written to
    gradient, no_each = np.zeros_like(table), np.zeros(0)
    weighted, every = np.flatnonzero(weights[terms.kind]), np.arange(len(contacts.pairs))
    bonded = bonded_energy(terms, weighted, table, gradient, weights, no_each)
    return bonded + contact_energy(contacts, every, table, gradient, weights[CONTACT], no_each)


class TermEnergies(NamedTuple):
    """The weighted energy of each restraint of a state, in χ²."""

    bonded: Floats  # for each term of ``state.topology.terms``
    contacts: Floats  # for each pair of ``state.contacts``


def term_energies(state: State, weights: Floats) -> TermEnergies:
    """The energy of each bonded term and each contact, given a weight for each kind of term.

    A kind whose weight is zero is not evaluated, so it takes no time.
    """
    terms, contacts, table = state.topology.terms, state.contacts, state.table.copy()
    each = TermEnergies(np.zeros(len(terms.kind)), np.zeros(len(contacts.pairs)))
    gradient = np.zeros_like(table)
    bonded_energy(terms, np.flatnonzero(weights[terms.kind]), table, gradient, weights, each.bonded)
    if weights[CONTACT] != 0:
        every = np.arange(len(contacts.pairs))
        contact_energy(contacts, every, table, gradient, weights[CONTACT], each.contacts)
    return each
