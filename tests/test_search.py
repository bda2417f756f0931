"""The engine: its patches against relaxing everything, its batches, and its record."""

import copy
import logging
import re
from dataclasses import replace

import numpy as np
import planted
import pytest
import tiny
from specimens import refined, searching, site_of, specimen, true_crystal

from rrr_cctbx.core.journal import Stop
from rrr_cctbx.core.settings import Settings
from rrr_cctbx.model.conformers import Conformers
from rrr_cctbx.protocols import split
from rrr_cctbx.refinement.leverage import measured_leverage
from rrr_cctbx.search.displaced_solvent import DisplacedSolvent
from rrr_cctbx.search.drafting import BLANK, altered, drafted, present
from rrr_cctbx.search.engine import Search
from rrr_cctbx.search.independence import independent
from rrr_cctbx.search.move import Move, MoveKind, Trial
from rrr_cctbx.search.moves.altlocs.proposals import EXCHANGES
from rrr_cctbx.search.moves.removal import removals
from rrr_cctbx.search.moves.rotamers import ROTAMERS
from rrr_cctbx.search.moves.rotors import ROTORS
from rrr_cctbx.search.moves.waters import revisions
from rrr_cctbx.search.penalties import Penalties
from rrr_cctbx.search.screening import relaxed
from rrr_cctbx.state.state import Change
from rrr_cctbx.state.table import LOG_B


class Stated(Move):
    """A change, with whatever cost it claims."""

    def __init__(self, key, change, cost=0.0, error_bound=0.0, penalty=1.0):
        self.key, self._penalty = key, penalty
        self.trial = Trial.of(self, change, cost, error_bound)

    def screen(self, view):
        yield self.trial

    def penalty(self, view, trial):
        return self._penalty


@pytest.fixture(scope="module")
def whole():
    return searching(true_crystal(), may_add_atoms=True)


def true_cost(view, change):
    """With every atom of the model relaxed, before and after, each with its own solvent."""

    def objective(state):
        relaxer = replace(view.relaxer, xray_target=view.relaxer.xray_target.with_mask_of(state))
        return relaxer.objective(relaxer.relaxed(state, 15, 0.05))

    return objective(view.state.changed(change)) - objective(view.state)


def test_a_patch_moves_its_free_atoms_alone_and_brings_them_back(whole):
    view, table = whole.view, whole.view.state.table.copy()
    residue, heavy = view.conformers.residue, ~view.conformers.hydrogen
    table[residue == 4, :3] += 0.1
    change = Change.of(view.topology, table, np.flatnonzero(residue == 4))
    (trial,) = relaxed(view, [Stated(0, change).trial])
    after = view.state.changed(trial.change)
    others, own = heavy & (residue != 4), heavy & (residue == 4)
    assert np.array_equal(after.table[others, :4], view.state.table[others, :4])
    assert after.xyz[own] == pytest.approx(view.state.xyz[own], abs=0.08)
    assert trial.error_bound == 0
    assert trial.cost == pytest.approx(0, abs=1)


def test_a_patch_foresees_what_a_water_is_worth_once_everything_has_relaxed(whole):
    view = whole.view
    trials = [next(move.screen(view)) for move in revisions(view)][:6]
    assert len(trials) > 3
    for trial in relaxed(view, trials):
        assert trial.cost == pytest.approx(true_cost(view, trial.change), rel=0.2, abs=10)
        assert trial.cost > 10


def test_a_patch_foresees_what_a_conformer_is_worth_once_everything_has_relaxed():
    atoms = planted.chain("ALA SER GLY LEU ALA VAL")
    other = planted.other_rotamer(planted.other_rotamer(atoms, 2), 4)
    made = planted.Planted(planted.both(atoms, other))
    view = searching(made.crystal(made.truth), may_add_atoms=True).view
    trials = [next(move.screen(view)) for move in removals(view) if move.altloc == 1]
    assert len(trials) == 2
    for trial in relaxed(view, trials):
        assert trial.cost == pytest.approx(true_cost(view, trial.change), rel=0.25)


def test_the_displaced_solvent_costs_about_what_a_new_mask_does(whole):
    view, costs = whole.view, []
    target = view.relaxer.xray_target.with_mask_of(view.state)
    s_squared, f_calc = target.reflections.s_squared, target.agreement(view.state).f_calc
    counted = np.where(target.transforms.mask.has_solvent, view.density.unmasked(s_squared), 1)
    for move in revisions(view):
        change = next(move.screen(view)).change
        state = view.state.changed(change)
        true = target.with_mask_of(state).agreement(state)
        _, assumed = target.likelihood.target(f_calc + counted * (true.f_calc - f_calc))
        costs.append((view.shared(DisplacedSolvent).cost(change), true.misfit - assumed))
    estimated, exact = np.transpose(costs)
    assert np.linalg.norm(estimated - exact) < 0.5 * np.linalg.norm(exact)


def test_a_hopeless_move_is_not_tried_again_until_its_place_changes():
    search = searching(true_crystal(), may_add_atoms=True)
    view, screened = search.view, []
    here, there = (site_of(view, number, "CA") for number in (2, 9))

    class Placed(Stated):
        def screen(self, view):
            screened.append(self.key)
            return super().screen(view)

    def placed(key, site, cost):
        move = Placed(key, drafted(view.state, present(view.state, [site])), cost)
        move.place = [site]
        return move

    moves = [placed("here", here, 50), placed("there", there, 50), placed("close", there, 5)]

    def tried():
        screened.clear()
        Search(search.refinement, [0], given_up=search.given_up).improve(MoveKind(lambda _: moves))
        return screened

    assert tried() == ["here", "there", "close"]
    assert tried() == ["close"]
    assert search.take([replace(moves[0].trial, penalty=-100)]).trials
    assert tried() == ["here", "close"]


def test_the_leverage_is_about_what_the_rest_of_the_model_makes_up_for():
    made = specimen(residues=20)
    water = Conformers.of(made.truth).water
    view = Search(refined(replace(made.crystal(made.truth), fixed=water)), [0]).view
    relaxer, start = view.relaxer, view.relaxer.relaxed(view.state, 20, 0.01)
    shift = np.random.default_rng(0).normal(0, 0.1, len(water)) * water
    totals = -2 * np.full(2, relaxer.objective(start))
    for sign in 1, -1:  # both ways, so that the gradient drops out
        table = start.table.copy()
        table[:, LOG_B] += sign * shift
        state = start.moved(table)
        totals += relaxer.objective(state), relaxer.objective(relaxer.relaxed(state, 10, 0.01))
    frozen, adapted = totals
    leverage = np.mean(measured_leverage(start, relaxer).by_shell)
    assert 0.5 < leverage * frozen / (frozen - adapted) < 2


KINDS = {
    "altlocs": EXCHANGES,
    "rotamers": ROTAMERS,
    "conformers": split.CONFORMERS,
    "pruning": split.PRUNING,
    "rotors": ROTORS,
}


@pytest.fixture(scope="module")
def partly_split():
    return searching(true_crystal(split=0.5), may_add_atoms=True)


@pytest.mark.parametrize("kind", KINDS)
def test_trying_a_move_cannot_change_the_state(partly_split, kind):
    search, view = partly_split, partly_split.view
    state, topology = view.state, view.topology

    def arrays():
        conformers = topology.conformers
        own = (
            state.table,
            state.listed_at,
            topology.atom_index,
            conformers.altloc,
            conformers.by_altloc,
        )
        return *own, *state.contacts, *topology.terms, *topology.riders, view.template.table

    before, objective = copy.deepcopy(arrays()), view.relaxer.objective(state)
    trials = search.screen(list(KINDS[kind].propose(view))[:12])
    assert trials
    for trial in search.relax(trials[:4]):
        assert state.changed(trial.change) is not state
    assert search.refinement.state is search.view.state is state
    assert all(map(np.array_equal, arrays(), before))
    assert view.relaxer.objective(state.moved(state.table)) == pytest.approx(objective, abs=1e-3)
    with pytest.raises(ValueError, match="read-only"):
        state.table[0, 0] = 0


PLACES = np.array([[3.0, 13.0, 10.0], [12.0, 14.0, 11.0]])  # in the tiny crystal's solvent


def water_at(view, xyz, spare, **claims):
    row = present(view.state, [0])[0][BLANK]
    site = int(view.template.prototypes.site[view.template.given_count + spare])
    return Stated(spare, drafted(view.state, {site: {BLANK: altered(row, xyz)}}), **claims)


@pytest.fixture
def dry():
    """A search on a model that lacks two waters."""
    atoms = tiny.peptide()
    truth = [*atoms, *(tiny.water(n, xyz) for n, xyz in enumerate(PLACES, 2))]
    return searching(planted.crystal_of(atoms, tiny.amplitudes(truth)), may_add_atoms=True)


def test_changes_that_touch_through_symmetry_are_not_batched(dry):
    view, cell = dry.view, tiny.SYMMETRY.unit_cell()
    x, y, z = cell.fractionalize((PLACES[0] + [1.5, 0, 0]).tolist())
    first = water_at(view, PLACES[0], 0).trial
    for site, together in [
        (cell.fractionalize(PLACES[1].tolist()), True),
        ((x, y, z), False),
        ((x, y, z - 1), False),
        ((1 - x, y - 0.5, 1 - z), False),
    ]:
        second = water_at(view, np.array(cell.orthogonalize(site)), 1).trial
        expected = [first, second] if together else [first]
        assert independent(view, [first, second]).trials == expected


def test_a_gain_that_is_only_claimed_is_not_taken_and_its_record_is_corrected(dry):
    true = water_at(dry.view, PLACES[0], 0, cost=-200.0)
    false = water_at(dry.view, PLACES[1] + [0, 3, 0], 1, cost=-100.0)
    assert dry.take(dry.screen([false])).trials == []
    assert dry.refinement.state is dry.view.state
    assert len(dry.view.topology) == len(tiny.peptide())
    assert [trial.cost > 0 for trial in dry.record[false.key]] == [True]
    measured = -true_cost(dry.view, true.trial.change) - 1
    gain = dry.improve(MoveKind(lambda view: [true, false], rounds=1))
    assert gain == pytest.approx(measured, rel=0.2) and abs(gain - 199) > 0.3 * gain
    assert [trial.move for trial in dry.taken] == [true]
    assert dry.view.state.xyz[-1] == pytest.approx(PLACES[0], abs=0.1)
    assert true.key not in dry.record
    (edit,) = dry.edits
    assert edit.action == "added"
    assert np.array_equal(edit.sites, true.trial.core)


def test_a_true_gain_that_does_not_cover_its_penalty_is_refused(dry):
    (trial,) = dry.screen([water_at(dry.view, PLACES[0], 0, cost=-1e6)])
    gain = -true_cost(dry.view, trial.change)
    assert dry.take([replace(trial, penalty=1.5 * gain)]).trials == []
    assert len(dry.take([replace(trial, penalty=0.5 * gain)]).trials) == 1


def test_what_refinement_would_gain_anyway_is_credited_to_no_change():
    refinement = refined(true_crystal())
    table = refinement.state.table.copy()
    table[:, :3] += np.random.default_rng(0).normal(0, 0.05, (len(table), 3))
    refinement.state = state = refinement.state.moved(table)
    search, objective = Search(refinement, [0]), refinement.relaxer.objective
    assert refinement.settled(state).objective < objective(state) - 1000
    idle = Stated("idle", Change.of(state.topology, state.table, np.array([0])), cost=-50.0)
    assert search.take(search.screen([idle])).trials == []


def test_the_journal_lists_what_is_taken_and_what_is_refused(dry, caplog):
    true = water_at(dry.view, PLACES[0], 0, cost=-200.0)
    false = water_at(dry.view, PLACES[1] + [0, 3, 0], 1, cost=-100.0)
    with caplog.at_level(logging.DEBUG, "rrr_cctbx"):
        dry.take(dry.screen([false]))
        dry.take(dry.screen([true]))
    assert re.search(r"Refused Stated 1 at .*HOH: cost \d+\.\d χ², penalty 1.0 χ²", caplog.text)
    assert re.search(r"Took Stated 0 at .*HOH: cost -200.0 χ², penalty 1.0 χ²", caplog.text)


@pytest.mark.parametrize(
    ("cost", "error_bound", "thorough", "rounds", "why"),
    [
        (10.0, 0.0, True, 2, Stop.EXHAUSTED),
        (10.0, 20.0, False, 2, Stop.EFFORT_SPENT),
        (-1e4, 0.0, False, 2, Stop.CONVERGED),
        (-200.0, 0.0, True, 1, Stop.LIMIT),
    ],
)
def test_the_journal_says_why_a_search_stopped(
    dry, caplog, cost, error_bound, thorough, rounds, why
):
    def new_waters(view):
        move = water_at(view, PLACES[0], 0, cost=cost, error_bound=error_bound)
        if why is Stop.CONVERGED:  # the penalty leaves little of the true gain
            change, refinement = move.trial.change, dry.refinement
            states = view.state, view.state.changed(change)
            control, changed = (refinement.settled(s, own_mask=True).objective for s in states)
            return [Stated(move.key, change, cost, penalty=control - changed - 5)]
        return [move]

    with caplog.at_level(logging.DEBUG, "rrr_cctbx"):
        dry.improve(MoveKind(new_waters, rounds), thorough)
    assert caplog.messages[-1].startswith("The search for new waters stopped after 1 ")
    assert why.value in caplog.messages[-1]


def test_penalties_follow_the_settings_unless_they_have_been_calibrated():
    settings = Settings().overridden("search.atom_penalty=5", "search.turning_penalty=7").search
    penalties = Penalties.of(settings, water=20.0)
    assert (penalties.conformer(4), penalties.turning, penalties.water) == (50, 7, 20)


@pytest.mark.parametrize(
    ("error_bound", "penalty", "thorough", "taken"),
    [(20.0, 1.0, True, 1), (20.0, 1.0, False, 0), (5.0, 1.0, True, 0), (1e7, 1e6, True, 0)],
)
def test_only_close_calls_are_relaxed_and_a_gain_must_exceed_its_penalty(
    dry, error_bound, penalty, thorough, taken
):
    move = water_at(dry.view, PLACES[0], 0, cost=10.0, error_bound=error_bound, penalty=penalty)
    gain = dry.improve(MoveKind(lambda view: [move], rounds=1), thorough)
    assert len(dry.taken) == taken == (gain > 0)
