"""The rivals of a model: other assignments of its altlocs, and the least that each would cost.

Most rivals are trials that the search judged and did not take, which it keeps in its record. Each
part also has one that needs no trial, its *merger*: its conformers fall together, and separate the
other way round.

A trial's cost is discounted before it counts as a rival's. ``least_cost`` allows for a screen's
overestimate, ``unfitted_fraction`` for overfitting, and ``Rivals._as_rival`` for the number of
sites. So "the least" is a cautious estimate, and no proven bound.
"""

from typing import NamedTuple

import numpy as np

from rrr_cctbx.analysis.parts import Parts
from rrr_cctbx.core.arrays import Ints, Mask
from rrr_cctbx.core.settings import Settings
from rrr_cctbx.model.atoms import B_PER_U
from rrr_cctbx.search.engine import Search
from rrr_cctbx.search.move import Trial
from rrr_cctbx.search.moves.altlocs.exchange import Exchange
from rrr_cctbx.search.moves.altlocs.zones import Zones
from rrr_cctbx.search.view import View
from rrr_cctbx.state.table import OCCUPANCY
from rrr_cctbx.xray.local_fit import ANISO_CURVATURE
from rrr_cctbx.xray.overlaps import K_BB

_TINY_OCCUPANCY = 1e-9  # keeps two empty conformers from dividing by zero


class Rival(NamedTuple):
    """Another assignment of altlocs."""

    cost: float  # χ², at the least
    turned: Ints  # the sites whose conformers would change places


class Rivals:
    """The rivals of a search's model. The record may grow meanwhile, but the model must stay."""

    def __init__(self, search: Search, parts: Parts) -> None:
        view = search.view
        self._search, self._settings = search, view.settings
        self._split_sites = len(view.conformers.split_sites())
        self._unfitted = unfitted_fraction(view)
        self._mergers = [
            Rival(self._unfitted * cost, sites) for cost, sites in _mergers(view, parts)
        ]
        self._of_trial: dict[Trial, Rival | None] = {}

    def cheapest_first(self) -> list[Rival]:
        """List those that are known so far."""
        found = list(self._mergers)
        for trial in recorded_trials(self._search):
            if trial not in self._of_trial:
                self._of_trial[trial] = self._as_rival(trial)
            if (rival := self._of_trial[trial]) is not None:
                found.append(rival)
        return sorted(found, key=lambda rival: rival.cost)

    def _as_rival(self, trial: Trial) -> Rival | None:
        """Return the rival that a trial amounts to, if it turns sites at a known cost.

        The rest of the model has adapted a little to each altloc as it is, which inflates the cost
        of turning many. So if a rival turns n times ``large_rival_sites`` sites, and n is over 1,
        its cost is divided by √n.
        """
        turned = trial.turned
        if isinstance(trial.move, Exchange):
            turned = np.intersect1d(turned, trial.move.sites)
        cost = least_cost(trial, self._settings)
        if len(turned) and cost < np.inf:
            # Turning some sites is the same as turning all the others.
            count = min(len(turned), self._split_sites - len(turned))
            size = max(count / self._settings.analysis.large_rival_sites, 1)
            return Rival(self._unfitted * max(cost, 0.0) / np.sqrt(size), turned)
        return None


def unfitted_fraction(view: View) -> float:
    """Return the part of a rival's cost that counts, which is (1 − h)² for the leverage h.

    The model has fitted noise with the altlocs that it has, and a rival has had little chance to.
    """
    return (1 - view.relaxer.xray_target.mean_leverage) ** 2


def least_cost(trial: Trial, settings: Settings) -> float:
    """Return the least, in χ², that it would cost to adopt a trial's altlocs.

    A trial with an error bound was only screened, and never relaxed against the data. That gives a
    rough cost for an exchange, and none that can be used for any other move.

    Such another move, a new rotamer for example, chooses more than altlocs, so its penalty counts
    against it. Of that, ``turning_penalty`` (6 χ²) is taken off again: a penalty includes odds
    of 20 to 1 in favour of the present model, and those are no evidence for its altlocs.
    """
    only_screened = trial.error_bound != 0
    if isinstance(trial.move, Exchange):
        return trial.cost / settings.analysis.screen_overestimate if only_screened else trial.cost
    return np.inf if only_screened else trial.total - settings.search.turning_penalty


def recorded_trials(search: Search) -> list[Trial]:
    """List the trials that still describe the search's present model."""
    return [trial for trials in search.record.values() for trial in trials]


def exchanges_of(view: View, sites: Mask, altlocs: tuple[int, int] | None = None) -> list[Exchange]:
    """Make the exchanges of just these sites: one for each pair of altlocs, or for that given."""
    moves = []
    for swaps in view.shared(Zones).swaps:
        if altlocs is None or altlocs == swaps.altlocs:
            site_of_unit = view.conformers.site[swaps.ends[:, 0]]
            move = Exchange(view, swaps, np.flatnonzero(sites[site_of_unit]))
            if move.code != 0:  # or else it would do nothing
                moves.append(move)
    return moves


def _mergers(view: View, parts: Parts) -> list[Rival]:
    """Return, for each part, the rise of the misfit if its conformers fell together.

    They could then part again the other way round, so no altloc is firmer than that.

    Two close conformers with occupancies p and q, a distance d apart, look like one atom that is
    prolate along d. Its occupancy times its extra B on that axis is s = 8π² d² p q / (p + q). The
    anisotropic part of that has the squared norm ⅔ s², and losing it costs so much times the
    curvature of the misfit for an anisotropy.
    """
    table, overlaps = view.state.table, view.relaxer.xray_target.overlaps
    site_cost = np.full(view.template.site_count, np.inf)
    for swaps in view.shared(Zones).swaps:
        first, occupancies = swaps.ends[:, 0], table[swaps.ends, OCCUPANCY]
        spread = np.sum(swaps.separation(table) ** 2, axis=1) * occupancies.prod(axis=1)
        spread *= B_PER_U / (occupancies.sum(axis=1) + _TINY_OCCUPANCY)
        own_overlaps = overlaps.own(table[first], view.topology.prototype_index[first])
        curvature = ANISO_CURVATURE * own_overlaps[:, K_BB]
        np.minimum.at(site_cost, view.conformers.site[first], 2 / 3 * curvature * spread**2)
    split = np.flatnonzero(np.isfinite(site_cost))
    part_of = parts.of_site[split]
    by_part = (split[part_of == part] for part in np.unique(part_of))
    return [Rival(float(site_cost[sites].sum()), sites) for sites in by_part]
