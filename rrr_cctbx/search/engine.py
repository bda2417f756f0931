"""The search engine: it decides which trials go into the model.

``Search.improve`` works on one kind of *move*, such as adding a rotamer, in rounds:

1. The kind proposes its moves, each of which concerns a few *sites* (atom names in residues).
2. Each move is *screened*. That yields *trials*: possible changes, each with an estimate of its
   *cost*, the rise of the objective in χ², and an *error bound* on that estimate.
3. Each trial gets a *penalty*, which is what it must gain to be more than a fit to noise.
4. A trial is a gain if cost + penalty < 0, and its cost is either known or an estimate that its
   move trusts. If there is no gain, the close calls, for which cost + penalty < error bound, are
   *relaxed*: refined against the data in a patch of the model, which makes their costs known.
5. The gains that do not disturb each other are *taken*: they are made, and the whole model is
   relaxed. They stand if it has gained more than their penalties over a *control*, which is the
   unchanged model relaxed in the same way (``judge``).

So a new conformer is accepted if, once refined, it lowers the objective by more than its penalty,
and the whole model bears that out. The package's docstring follows one through these steps.
"""

import logging
from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from rrr_cctbx.core.arrays import Ints, Mask
from rrr_cctbx.core.journal import Stop, journal, stopped
from rrr_cctbx.refinement.refinement import Refinement, Settled
from rrr_cctbx.refinement.strategy import Strategy
from rrr_cctbx.search.independence import independent
from rrr_cctbx.search.judge import Verdict, verdict
from rrr_cctbx.search.move import Move, MoveKind, Trial
from rrr_cctbx.search.penalties import Penalties
from rrr_cctbx.search.screening import relaxed, screened
from rrr_cctbx.search.view import Centring, View
from rrr_cctbx.state.state import Change, State

_MOST_REFUSALS = 3  # in one round; each costs a relaxation of the whole model for every halving
_NAMED_RESIDUES = 4  # the journal names this many residues of a trial, and counts the rest


class SiteEdit(NamedTuple):
    """The fact that a trial has added atoms to some sites or removed some, and the reason."""

    action: Literal["added", "removed"]
    sites: Ints
    reason: str


class Taking(NamedTuple):
    """The trials that went into the model, and their measured gain less their penalties."""

    trials: list[Trial]
    net_gain: float


class Search:
    """A search that changes the model of a refinement in place.

    Attributes:
        view: The present model, as moves see it. Each change to the model makes a new view.
        record: The trials of each move that has been screened, by the move's key. They are kept,
            and spare the move another screen, until a change nearby outdates them.
        taken: The trials that have gone into the model, in order.
        edits: The atoms that those trials added or removed.
        given_up: The place of each move that has fallen far short, by the text of its key. Unlike
            the record, it can be handed on from one search to the next.
    """

    def __init__(
        self,
        refinement: Refinement,
        seed: list[int],
        penalties: Penalties | None = None,
        given_up: dict[str, list[int]] | None = None,
    ) -> None:
        self.refinement = refinement
        self.given_up = {} if given_up is None else given_up
        self.record: dict[Hashable, list[Trial]] = {}
        self.taken: list[Trial] = []
        self.edits: list[SiteEdit] = []
        self._seed = seed
        self._settings = refinement.settings
        self._penalties = Penalties.of(self._settings.search) if penalties is None else penalties
        self._usual_strategy = refinement.strategy
        self._screened_earlier: set[Hashable] = set()  # keys from before the last ``take``
        self._placed: dict[Hashable, list[int]] = {}  # the screened moves that have a place
        self._renew_view(refinement.state)

    def improve(self, kind: MoveKind, thorough: bool = True) -> float:
        """Take gains of one kind, round after round, and return their measured net gain.

        The *effort* limits how many sites are relaxed in close calls. A promising gain renews it.
        A search that is not ``thorough`` relaxes no close call, and ends at the first small gain.
        """
        if not kind.exchanges_altlocs:
            self._use_usual_restraints()
        promising = self._settings.search.promising_gain
        effort = kind.effort * len(self.view.topology) if thorough else 0.0
        effort_per_batch = effort / self._settings.search.batches
        effort_left, total_gain = effort, 0.0
        why, rounds = Stop.LIMIT, 0
        while rounds < kind.rounds:
            rounds += 1
            gains, close_calls = self._propose_and_screen(kind)
            while close_calls and effort_left > 0 and not gains:
                batch = within_effort(min(effort_left, effort_per_batch), close_calls)
                close_calls = close_calls[len(batch) :]
                effort_left -= sum(len(trial.free) for trial in batch)
                gains = _gains(self.relax(batch))
            if not gains:
                why = Stop.EFFORT_SPENT if close_calls else Stop.EXHAUSTED
                break
            gain = self.take(gains, frozen=kind.frozen).net_gain
            total_gain += gain
            if gain > promising:
                effort_left = effort
            if not thorough and 0 < gain < promising:
                why = Stop.CONVERGED
                break
        self._give_up_hopeless_moves()
        stopped(f"The search for {kind.name}", why, rounds)
        return total_gain

    def centre(self) -> None:
        """Prepare the model for exchanges of altlocs.

        An exchange is screened by a descent on a local fit to the data. The model is brought to
        the minimum of that fit first, so that whatever the descent gains is due to the exchange.
        The restraints stay loosened until ``improve`` is called for another kind of move.
        """
        self._loosen_restraints_for_exchanges()
        if self.view.centred_on is None:
            reference = self.view.state
            self.refinement.state, damping = self.refinement.relaxer.centred(reference)
            self._renew_view(self.refinement.state)
            self.view.centred_on = Centring(reference, damping)

    def screen(self, moves: Iterable[Move], rescreen_below: float = -np.inf) -> list[Trial]:
        """Return the trials of these moves, and screen those that are not in the record.

        A move that was screened before the last ``take`` is screened again if one of its trials
        costs less than ``rescreen_below``.
        """

        def needs_screening(key: Hashable) -> bool:
            if key not in self.record:
                return True
            return key in self._screened_earlier and any(
                trial.cost < rescreen_below for trial in self.record[key]
            )

        by_key = {move.key: move for move in moves}
        keys = [key for key in by_key if needs_screening(key)]
        self._screened_earlier.difference_update(keys)
        found = screened(self.view, [by_key[key] for key in keys], self.refinement.monitor)
        self.record.update(zip(keys, found, strict=True))
        return [trial for key in by_key for trial in self.record[key]]

    def relax(self, trials: list[Trial]) -> list[Trial]:
        """Relax these trials against the data, and return what replaces them in the record."""
        results = relaxed(self.view, trials, self.refinement.monitor)
        for old, new in zip(trials, results, strict=True):
            self._correct_record(old, new)
        return results

    def take(self, trials: list[Trial], frozen: bool = False) -> Taking:
        """Make the change of each trial that no earlier one disturbs, if the judge accepts them.

        If it refuses them, the first half is tried. A single trial that it refuses gets its true
        cost in the record, and the others have their turn, until a few have been refused.
        """
        controls: dict[bool, float] = {}
        waiting, batch, refusals = trials, trials, 0
        while batch and refusals < _MOST_REFUSALS:
            chosen, disturbed = independent(self.view, batch)
            after, found = self._judged(chosen, frozen, controls)
            if found.accepted:
                _write_to_journal("Took", self.view, chosen)
                self._forget_trials_at(disturbed)
                self.taken = self.taken + chosen
                self.edits.extend(_edits(chosen, self.view.state, after.state))
                self.refinement.accept(after, "search")
                self._renew_view(after.state)
                return Taking(chosen, found.net_gain)
            if len(chosen) > 1:
                batch = chosen[: len(chosen) // 2]
                continue
            refused = replace(chosen[0], cost=-found.gain, error_bound=0.0)
            self._correct_record(chosen[0], refused)
            _write_to_journal("Refused", self.view, [refused])
            waiting = batch = [trial for trial in waiting if trial is not chosen[0]]
            refusals += 1
        return Taking([], 0.0)

    def _judged(
        self, trials: list[Trial], frozen: bool, controls: dict[bool, float]
    ) -> tuple[Settled, Verdict]:
        """Relax the whole model with these changes and, as the control, without them.

        If ``frozen``, neither is relaxed. An atom that comes or goes changes the bulk solvent too,
        so each of the two then gets its own mask. ``controls`` keeps the control's objective.
        """
        refinement, before = self.refinement, self.view.state
        changed = before.changed(Change.joined(trial.change for trial in trials))
        own_mask = len(changed.table) != len(before.table)
        settle = refinement.unrelaxed if frozen else partial(refinement.settled, own_mask=own_mask)
        if own_mask not in controls:
            controls[own_mask] = settle(before).objective
        after = settle(changed)
        penalty = sum(trial.penalty for trial in trials)
        return after, verdict(
            f"{len(trials)} trials", controls[own_mask] - after.objective, penalty
        )

    def _propose_and_screen(self, kind: MoveKind) -> tuple[list[Trial], list[Trial]]:
        """Return the gains among a kind's moves or, if there are none, its close calls.

        Both lists start with the most promising trial.
        """
        if kind.exchanges_altlocs:
            self.centre()
        moves = [move for move in kind.propose(self.view) if repr(move.key) not in self.given_up]
        if kind.frozen:  # any neighbour's new altloc outdates such a trial, so none is reused
            for move in moves:
                self.record.pop(move.key, None)
        if gains := _gains(self.screen(move for move in moves if move.urgent)):
            return gains, []
        trials = self.screen(moves)
        self._placed.update((move.key, list(move.place)) for move in moves if move.place)
        if gains := _gains(trials):
            return gains, []
        close_calls = [trial for trial in trials if trial.is_close_call]
        return [], sorted(close_calls, key=lambda trial: trial.total / trial.error_bound)

    def _correct_record(self, old: Trial, new: Trial) -> None:
        key = old.move.key
        others = [trial for trial in self.record.get(key, []) if trial.change is not old.change]
        self.record[key] = [*others, new]

    def _give_up_hopeless_moves(self) -> None:
        """Note the moves that have a place, and no trial that comes near to being a gain."""
        shortfall = self._settings.search.hopeless_shortfall
        for key, place in self._placed.items():
            trials = self.record.get(key)
            if trials is not None and all(t.total - t.error_bound > shortfall for t in trials):
                self.given_up[repr(key)] = place
        self._placed.clear()

    def _forget_trials_at(self, disturbed: Mask) -> None:
        """Forget what is known of each move that has a trial or its place at a disturbed site."""
        self._placed = {key: at for key, at in self._placed.items() if not disturbed[at].any()}
        for key in [key for key, at in self.given_up.items() if disturbed[at].any()]:
            del self.given_up[key]  # in place, since later searches share it
        self.record = {
            key: trials
            for key, trials in self.record.items()
            if not any(disturbed[trial.change.cleared].any() for trial in trials)
        }
        self._screened_earlier = set(self.record)

    def _loosen_restraints_for_exchanges(self) -> None:
        """Loosen the two restraints that would favour the present altlocs, right or wrong.

        B values have adapted to the present altlocs, so their restraints get a wider σ. And no
        exchange changes the altloc of a water that has only one, so such a water could pin a whole
        domain. It is allowed to pass through other atoms that have altlocs.
        """
        usual = self._usual_strategy
        b_sigma = max(usual.b_sigma, self._settings.altlocs.least_b_sigma)
        self._use_restraints(replace(usual, b_sigma=b_sigma), waters_pass=True)

    def _use_usual_restraints(self) -> None:
        self._use_restraints(self._usual_strategy, waters_pass=False)

    def _use_restraints(self, strategy: Strategy, waters_pass: bool) -> None:
        state = self.view.state.with_passing_waters(waters_pass)
        if state is not self.view.state or strategy != self.refinement.strategy:
            self.refinement.state, self.refinement.strategy = state, strategy
            self._renew_view(state)

    def _renew_view(self, state: State) -> None:
        relaxer, revision = self.refinement.relaxer, len(self.taken)
        self.view = View(state, relaxer, self._penalties, self._seed, revision=revision)


def within_effort(effort: float, trials: list[Trial]) -> list[Trial]:
    """Return the first trials, up to the one with which they free ``effort`` sites in all."""
    spent = np.cumsum([0] + [len(trial.free) for trial in trials])
    return trials[: np.searchsorted(spent, effort)]


def _gains(trials: Iterable[Trial]) -> list[Trial]:
    """Return the trials that may be taken, the best first."""
    return sorted((trial for trial in trials if trial.may_be_taken), key=lambda trial: trial.total)


def _edits(trials: list[Trial], before: State, after: State) -> list[SiteEdit]:
    """List the sites at which each of these trials has changed the number of atoms."""
    size = before.topology.template.site_count
    atoms_before = np.bincount(before.topology.conformers.site, minlength=size)
    atoms_after = np.bincount(after.topology.conformers.site, minlength=size)
    edits = []
    for trial in trials:
        difference = atoms_after[trial.core] - atoms_before[trial.core]
        edits.append(SiteEdit("added", trial.core[difference > 0], trial.reason))
        edits.append(SiteEdit("removed", trial.core[difference < 0], trial.reason))
    return [edit for edit in edits if len(edit.sites)]


def _write_to_journal(verdict: str, view: View, trials: list[Trial]) -> None:
    if not journal.isEnabledFor(logging.DEBUG):
        return
    for trial in trials:
        journal.debug(
            "%s %s %s at %s: cost %.1f χ², penalty %.1f χ².",
            verdict,
            type(trial.move).__name__,
            trial.move.key,
            _place_in_words(view, trial.core),
            trial.cost,
            trial.penalty,
        )


def _place_in_words(view: View, sites: Ints) -> str:
    """Name the residues of some sites, as in "A 39 Ala, A 40 Gly"."""
    template = view.template
    names = list(dict.fromkeys(template.prototypes.residue_names[template.prototype[sites, -1]]))
    words = ", ".join(names[:_NAMED_RESIDUES])
    if len(names) > _NAMED_RESIDUES:
        words += f" and {len(names) - _NAMED_RESIDUES} more"
    return words
