"""Search for the right conformer labels, relaxing the model as they change."""

from dataclasses import replace

import numpy as np
from libtbx.phil import scope_extract

from rrr_cctbx.crystal.conformers import Conformers
from rrr_cctbx.crystal.crystal import Crystal
from rrr_cctbx.protocols import refine, split
from rrr_cctbx.protocols.course import Course
from rrr_cctbx.run.monitor import Monitor
from rrr_cctbx.run.outcome import Outcome
from rrr_cctbx.search.engine import Search
from rrr_cctbx.search.moves.rotamers import ROTAMERS

PHIL = """
split
  .help = "Finding conformers that the model lacks"
{
  mode = *off auto
    .type = choice
    .help = "auto adds and removes conformers, hydrogens and waters where the data support it."
  conformers = True
    .type = bool
    .help = "With False, auto adds hydrogens and waters alone, and no residue gains a conformer."
}
"""
_CYCLES, _ITERATIONS = 6, 6
# A search that gains less χ² than this, or than this for each reflection, is the last. New
# rotamers count twice, since the weights and the neighbours have more to follow.
_SETTLED, _SETTLED_SHARE = 12.0, 0.01


def run(crystal: Crystal, params: scope_extract, monitor: Monitor) -> Outcome:
    hydrogens = params.refine.hydrogens == "add"
    if params.split.mode == "auto":
        course = Course(crystal, params, monitor, hydrogens=True, blind=True, room=True)
        return course.outcome(split.built(course))
    if not _has_labels(crystal):
        note = "There was nothing to untangle: no atom that may change has two conformers."
        return replace(refine.refined(Course(crystal, params, monitor, hydrogens)), notes=(note,))
    course = Course(crystal, params, monitor, hydrogens, blind=True)
    return course.outcome(_untangled(course))


def _untangled(course: Course) -> Search:
    """Returns the last search."""
    refinement = course.refinement
    settled = max(_SETTLED, _SETTLED_SHARE * len(refinement.diffraction.likelihood.f_obs))
    for cycle in course.cycles(_CYCLES):
        if cycle == 0:
            course.unscramble()
        refinement.cycle("untangle", _ITERATIONS)
        if cycle == 1:
            course.place_hydrogens(cycle)
        search, last = course.search(cycle), cycle == _CYCLES - 1
        refitted = search.improve(ROTAMERS) if cycle and course.params.refine.rotamers else 0.0
        gain = course.relabel(search, thorough=last or (cycle > 0 and 2 * refitted < settled))
        rotamers = f", new rotamers {refitted:.1f}" if refitted else ""
        course.monitor.say(f"Search {cycle + 1}: new labels gain {gain:.1f} in χ²{rotamers}.")
        if cycle and (last or max(gain, 2 * refitted) < settled):
            break
        if cycle < 3:
            refinement.choose_displacements()
        course.monitor.expect((cycle + 1) / max(cycle + 2.5, 4))
    return search


def _has_labels(crystal: Crystal) -> bool:
    """Whether any site that may change has two conformers."""
    movable = (
        np.ones(crystal.model.size(), dtype=bool) if crystal.untangle is None else crystal.untangle
    )
    movable = movable & (True if crystal.fixed is None else ~crystal.fixed)
    return any(
        movable[site].sum() > 1
        for site in Conformers.of(crystal.model.get_hierarchy()).split_sites()
    )
