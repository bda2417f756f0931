"""A run in progress: its start, its macro-cycles and checkpoints, and the steps that recur."""

import json
from collections.abc import Iterator

import iotbx.pdb
import numpy as np

from rrr_cctbx.core.arrays import Ints, Mask
from rrr_cctbx.core.monitor import Monitor, Saved
from rrr_cctbx.core.options import Options
from rrr_cctbx.model.crystal import Crystal
from rrr_cctbx.protocols import reviewing
from rrr_cctbx.protocols.given import Given
from rrr_cctbx.protocols.memory import Memory, ResidueEdit
from rrr_cctbx.refinement.refinement import Refinement
from rrr_cctbx.restraints.side_chains import SideChains
from rrr_cctbx.search.engine import Search
from rrr_cctbx.search.judge import verdict
from rrr_cctbx.search.moves.altlocs.proposals import EXCHANGES
from rrr_cctbx.search.moves.altlocs.swaps import find_swaps
from rrr_cctbx.search.moves.altlocs.unscramble import unscrambled
from rrr_cctbx.search.moves.flips import FLIPS
from rrr_cctbx.search.moves.protons import PROTONS
from rrr_cctbx.search.moves.rotors import ROTORS
from rrr_cctbx.search.moves.water_altlocs import WATER_ALTLOCS
from rrr_cctbx.state.export import exported
from rrr_cctbx.state.state import State
from rrr_cctbx.state.template import ModelTemplate

CYCLE_ITERATIONS = 6  # of the relaxer in one macro-cycle, at most
_SETTLING_ITERATIONS = 3  # of the relaxer before the first macro-cycle, at most


class RunContext:
    """Holds the model under refinement, the input that it came from, and the protocol's memory.

    With ``hydrogens``, the model is given those that it lacks. With ``may_add_atoms``, it may gain
    conformers and waters. With ``shared_targets``, all conformers of a restraint have one target
    value until the model is polished, so that the restraints favour no assignment of altlocs.
    """

    def __init__(
        self,
        crystal: Crystal,
        options: Options,
        monitor: Monitor,
        hydrogens: bool,
        shared_targets: bool = False,
        may_add_atoms: bool = False,
    ) -> None:
        self.options, self.monitor, self.given = options, monitor, Given(crystal)
        self.shared_targets, self.may_add_atoms = shared_targets, may_add_atoms
        self.memory = Memory()
        self._hydrogens = hydrogens
        self._resumed: Saved = {} if monitor.restored is None else monitor.restored
        # An older checkpoint numbers its sites as if every chain started with three hydrogens.
        self._heeds_sequence = bool(self._resumed.get("heeds_sequence", not self._resumed))

        from_format_1 = "start" in self._resumed  # of such a checkpoint, only the model is used
        if from_format_1:
            text = self._resumed["start"].tobytes().decode()
            hierarchy = iotbx.pdb.input(source_info=None, lines=text).construct_hierarchy()
            crystal = self.given.crystal(hierarchy)
        if hydrogens and not from_format_1:
            closed = _closed_to_hydrogens(crystal, may_add_atoms)
            crystal = self.given.crystal(self.given.with_hydrogens(closed, self._heeds_sequence))
        reach = options.settings.moves.one_peak_distance
        self._start = reviewing.with_reviewed_side_chains(crystal, self.given, self.memory, reach)
        # The atoms with which side chains have been completed. They shift the sites' numbers.
        self.side_chains: SideChains = {}
        if "side_chains" in self._resumed:
            self.side_chains = dict(json.loads(self._resumed["side_chains"].tobytes()))
        template = self.template_with(self.side_chains)
        if "broken_bonds" in self._resumed:
            template = template.with_broken(map(tuple, self._resumed["broken_bonds"].tolist()))
        self.refinement = Refinement(State.given(template), options, monitor)
        monitor.await_kernels()
        if template.missing_b:
            monitor.warn(f"The B values of {template.missing_b} atoms were zero, and were reset.")
        if template.ncs_summary:
            monitor.say(template.ncs_summary)

    @property
    def work_reflections(self) -> int:
        """The number of reflections that the model is fitted to."""
        return len(self.refinement.transforms.reflections)

    def template_with(self, side_chains: SideChains) -> ModelTemplate:
        """Make the template of the run's starting model, with these atoms and their hydrogens."""
        crystal, options = self._start, self.options
        if side_chains:
            hierarchy = crystal.model.get_hierarchy()
            crystal = self.given.crystal(self.given.with_side_chains(hierarchy, side_chains))
        occupancies = options.refine.occupancies
        return ModelTemplate(
            crystal, occupancies, self.shared_targets, self.may_add_atoms, options.settings
        )

    def go_on_from(self, state: State) -> None:
        """Carry on the refinement with a state that has another template."""
        self.refinement = self._refinement_of(state)

    def cycles(self, count: int, needs_last_search: bool = False) -> Iterator[int]:
        """Count macro-cycles, from 0 or from where a resumed run stopped, and save after each.

        An unbroken run too goes on from just what it has saved, which makes a resumed run exact.
        Nothing is saved of a cycle that the caller breaks out of.

        No checkpoint holds a search's record. So a run that ``needs_last_search`` for its account
        is not saved after its last cycle, and resumes from the one before. Given a checkpoint from
        after the last, as earlier versions wrote, it runs that cycle once more.
        """
        saved = self._resumed
        first = int(saved.get("cycle", 0))
        if needs_last_search:
            first = min(first, count - 1)
        if "cycle" in saved:
            self._restore(saved)
        for cycle in range(first, count):
            if cycle > 0:  # the first may need the model as it was given, and obeys when it can
                self.obey_review(cycle)
            yield cycle
            progress = {"cycle": np.array(cycle + 1), "memory": self.memory.packed()}
            progress["heeds_sequence"] = np.array(self._heeds_sequence)
            side_chains = json.dumps(list(self.side_chains.items()))
            progress["side_chains"] = np.frombuffer(side_chains.encode(), np.uint8)
            progress["broken_bonds"] = np.array(self.refinement.template.broken_bonds, np.int64)
            saved = {**saved, **self.refinement.saved(), **progress}
            if cycle + 1 < count or not needs_last_search:
                self.monitor.save(saved, lambda: exported(self.refinement.state)[0])
            self._restore(saved)

    def search(self, cycle: int, copy: State | None = None) -> Search:
        """Start a search from the present model. The cycle seeds its random numbers.

        Given a ``copy`` of the model under another template, the search changes only that.
        """
        refinement = self.refinement if copy is None else self._refinement_of(copy)
        penalties = self.memory.penalties(self.options.settings.search)
        return Search(refinement, [self.options.seed, cycle], penalties, self.memory.given_up)

    def obey_review(self, cycle: int) -> None:
        """Put back what the user's review keeps, and remove what it rejects."""
        reviewing.obey(self.refinement, lambda: self.search(cycle).view, self.memory, cycle)

    def unscramble(self) -> None:
        """Make the exchanges of altlocs that gain hugely on frozen atoms, and then relax briefly.

        Relaxing such a tangle first would drag atoms out of their density. The review is obeyed in
        between, since tangles are undone on the input's own atoms.
        """
        refinement = self.refinement
        given, relaxer = refinement.state, refinement.relaxer
        mended = unscrambled(given, refinement.strategy)
        if mended is not given:  # neither is relaxed, so the model as given is the control
            gain = relaxer.objective(given) - relaxer.objective(mended)
            penalty = refinement.settings.search.relabelling_penalty
            if verdict("the undoing of gross tangles", gain, penalty).accepted:
                refinement.state = mended
        self.obey_review(0)
        refinement.cycle("settle", _SETTLING_ITERATIONS, tune=False)

    def place_hydrogens(self, cycle: int, final: bool = False) -> None:
        """If the run added hydrogens, flip and turn the groups that carry them.

        A ``final`` model is good enough to refute a hydrogen, so one may then be removed.
        """
        if self._hydrogens:
            search = self.search(cycle)
            search.improve(FLIPS)
            search.improve(ROTORS)
            if final:
                search.improve(PROTONS)

    def remember_edits(self, search: Search) -> None:
        """Keep the reasons for which a search added or removed atoms, for the final account."""
        for edit in search.edits:
            self._remember(search.view.template, *edit)

    def remember_reason(self, action: str, sites: Ints, reason: str) -> None:
        """Keep the reason for which the residues of these sites had atoms "added" or "removed"."""
        self._remember(self.refinement.template, action, sites, reason)

    def _remember(self, template: ModelTemplate, action: str, sites: Ints, reason: str) -> None:
        for residue in template.prototypes.residue[template.prototype[sites, -1]].tolist():
            self.memory.reasons[ResidueEdit(action, residue)] = reason

    def _refinement_of(self, state: State) -> Refinement:
        return Refinement(state, self.options, self.monitor, earlier=self.refinement)

    def _restore(self, saved: Saved) -> None:
        self.refinement.restore(saved)
        self.memory = Memory.unpacked(saved["memory"])


def improve_altlocs(search: Search, thorough: bool) -> float:
    """Exchange altlocs, and let those of the waters follow. Return the exchanges' gain in χ².

    Only a ``thorough`` search relaxes its close calls against the data.
    """
    gain = search.improve(EXCHANGES, thorough) if find_swaps(search.view.topology) else 0.0
    search.improve(WATER_ALTLOCS)
    return gain


def _closed_to_hydrogens(crystal: Crystal, may_add_atoms: bool) -> Mask:
    """Mark the atoms that are fixed, or outside the selection to which building is limited."""
    closed = np.zeros(crystal.model.size(), dtype=bool)
    if crystal.fixed is not None:
        closed |= crystal.fixed
    if may_add_atoms and crystal.split is not None:
        closed |= ~crystal.split
    return closed
