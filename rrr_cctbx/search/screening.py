"""Screens many moves, or relaxes many trials, in parallel, and gives each trial its penalty."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import Any

from rrr_cctbx.core.forks import forked_map
from rrr_cctbx.core.monitor import Monitor
from rrr_cctbx.search import patch
from rrr_cctbx.search.displaced_solvent import DisplacedSolvent
from rrr_cctbx.search.move import Move, Trial
from rrr_cctbx.search.relabelling import turned_sites
from rrr_cctbx.search.review import forbids
from rrr_cctbx.search.view import View


def screened(view: View, moves: list[Move], monitor: Monitor | None = None) -> list[list[Trial]]:
    """Screen the moves, and return a list of trials for each."""
    report_progress = _progress(monitor, f"screening {len(moves)} moves")

    def screen(move: Move) -> Iterable[Trial]:
        return move.screen(view)

    # The first move goes alone. It makes what all of them share, once, and with every thread.
    first = _in_parallel(view, moves[:1], screen, report_progress)
    return first + _in_parallel(view, moves[1:], screen, report_progress)


def relaxed(view: View, trials: list[Trial], monitor: Monitor | None = None) -> list[Trial]:
    """Relax the trials against the data, and return the results in the same order.

    The trials of one move share a patch. The largest patches start first.
    """
    by_move = defaultdict[Hashable, list[Trial]](list)
    for trial in trials:
        by_move[trial.move.key].append(trial)
    groups = sorted(by_move.values(), key=lambda group: -sum(len(trial.free) for trial in group))
    if trials:
        _ = view.density, view.surroundings, view.shared(DisplacedSolvent)  # not in each worker

    def relax(move: Move) -> Iterable[Trial]:
        return patch.relaxed(view, by_move[move.key])

    report_progress = _progress(monitor, f"relaxing {len(trials)} trials")
    results = _in_parallel(view, [group[0].move for group in groups], relax, report_progress)
    result_of: dict[Trial, Trial] = {}
    for group, group_results in zip(groups, results, strict=True):
        result_of.update(zip(group, group_results, strict=True))
    return [result_of[trial] for trial in trials]


def penalised(view: View, trial: Trial) -> Trial:
    """Return the trial with the fields that the engine fills in: ``penalty`` and two more."""
    turned = turned_sites(view.state, trial.change, trial.core)
    trial = replace(trial, turned=turned, forbidden=forbids(view, trial.change))
    return replace(trial, penalty=trial.move.penalty(view, trial))


def _in_parallel(
    view: View,
    moves: list[Move],
    trials_of: Callable[[Move], Iterable[Trial]],
    report_progress: Callable[[float], None],
) -> list[list[Trial]]:
    """Call ``trials_of`` for each move, perhaps in other processes, and penalise the trials.

    A move may hold much of the model, so a trial is sent back without it and put together here.
    """

    def fields_of_trials(move: Move) -> list[dict[str, Any]]:
        return [
            {name: value for name, value in vars(penalised(view, trial)).items() if name != "move"}
            for trial in trials_of(move)
        ]

    results = forked_map(fields_of_trials, moves, report_progress)
    return [
        [Trial(move, **fields) for fields in result]
        for move, result in zip(moves, results, strict=True)
    ]


def _progress(monitor: Monitor | None, task: str) -> Callable[[float], None]:
    """Return the function to call with the fraction of a task that is done."""
    return (Monitor() if monitor is None else monitor).task(task)
