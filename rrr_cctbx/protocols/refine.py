"""Relax a model against the data, with its conformer labels as they are."""

from libtbx.phil import scope_extract

from rrr_cctbx.crystal.crystal import Crystal
from rrr_cctbx.monitor import Monitor
from rrr_cctbx.outcome import Outcome

PHIL = """
refine
  .help = "The relaxer of the refine and untangle protocols"
{
  weight = Auto
    .type = float(value_min=0.001, value_max=1000)
    .help = "Weight of the restraints against the data. Auto chooses it from the work set."
  anisotropic = *auto keep refine
    .type = choice
    .help = "Whether atoms that come with ANISOU records have their anisotropy refined."
            "auto refines it where the data are numerous enough and it did not come from TLS."
  occupancies = True
    .type = bool
    .help = "Refine one occupancy for each connected conformer group."
}
"""


def run(crystal: Crystal, params: scope_extract, monitor: Monitor) -> Outcome:
    return Outcome(crystal.hierarchy(crystal.atoms()))
