"""Search for the right conformer labels, relaxing the model as they change."""

from libtbx.phil import scope_extract

from rrr_cctbx.crystal.crystal import Crystal
from rrr_cctbx.monitor import Monitor
from rrr_cctbx.outcome import Outcome
from rrr_cctbx.protocols import refine

PHIL = """
split
  .help = "Finding conformers that the model lacks"
{
  mode = *off auto
    .type = choice
    .help = "auto adds and removes conformers, hydrogens and waters where the data support it."
}
"""


def run(crystal: Crystal, params: scope_extract, monitor: Monitor) -> Outcome:
    return refine.run(crystal, params, monitor)
