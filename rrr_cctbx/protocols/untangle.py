"""Search for the right conformer labels, relaxing the model as they change."""

from dataclasses import replace

from libtbx.phil import scope_extract

from rrr_cctbx.crystal.crystal import Crystal
from rrr_cctbx.labels.certainty import find_groups, keep_input_where_unsure
from rrr_cctbx.labels.search import Search
from rrr_cctbx.labels.swaps import find_swaps
from rrr_cctbx.labels.unscramble import unscramble
from rrr_cctbx.monitor import Monitor
from rrr_cctbx.outcome import Outcome
from rrr_cctbx.protocols import refine
from rrr_cctbx.relax.refinement import Refinement

PHIL = """
split
  .help = "Finding conformers that the model lacks"
{
  mode = *off auto
    .type = choice
    .help = "auto adds and removes conformers, hydrogens and waters where the data support it."
}
"""
_CYCLES, _ITERATIONS = 6, 6
_SETTLED = 5.0  # a search that gains less χ² than this has nothing left to find


def run(crystal: Crystal, params: scope_extract, monitor: Monitor) -> Outcome:
    refinement = Refinement(crystal, params, monitor, blind=True)
    landscape, before = refinement.landscape, crystal.atoms()
    if not find_swaps(landscape.topology, crystal.untangle):
        note = "There was nothing to untangle: no atom that may change has two conformers."
        return replace(refine.finish(refinement, monitor), notes=(note,))

    for cycle in refine.checkpointed(refinement, monitor, _CYCLES):
        if cycle == 0:
            unscramble(landscape, before, crystal.untangle)
            refinement.cycle("settle", 3, tune=False)
        refinement.cycle("untangle", _ITERATIONS)
        search = Search(refinement, [params.seed, cycle])
        gain = search.improve()
        monitor.say(f"Search {cycle + 1}: new labels gain {gain:.1f} in χ².")
        if cycle == _CYCLES - 1 or (cycle > 0 and gain < _SETTLED):
            break
    keep_input_where_unsure(search, before.xyz)
    groups = find_groups(search, before.xyz)

    # The backbone's targets depend on its conformation, which has changed with the labels.
    crystal = replace(crystal, model=crystal.restrain(crystal.hierarchy(landscape.atoms())))
    refinement = Refinement(crystal, params, monitor, refinement.tuned)
    refinement.cycle("polish", _ITERATIONS)
    return Outcome(crystal.hierarchy(refinement.finish()), groups)
