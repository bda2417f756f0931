"""The search over conformer labels: propose on frozen atoms, judge after relaxing."""

import numpy as np

from rrr_cctbx.arrays import Floats, Mask
from rrr_cctbx.kernels import parallel_map
from rrr_cctbx.labels.clusters import cheap_clusters
from rrr_cctbx.labels.couplings import occupancy_field, restraint_couplings
from rrr_cctbx.labels.swaps import Move, Swaps, find_swaps
from rrr_cctbx.labels.trial import Trial, attempt
from rrr_cctbx.relax.landscape import Landscape

_DISTINCT = 0.12  # Å; moves that differ only in units closer than this count as one
_GAIN = 0.3  # a move must gain this much to be taken
_CLEAR = 10.0
_LIMIT = 60.0  # frozen cost, for each unit of the geometry's weight, up to which moves are tried
_TRIALS_PER_UNIT = 1.0  # in one round
_LOOSE = 0.1  # share of the geometry's weight at which atoms go where the density wants them
_ROUNDS = 30


class Search:
    def __init__(self, landscape: Landscape, allowed: Mask | None, seed: list[int]) -> None:
        self.landscape = landscape
        self.swaps = find_swaps(landscape, allowed)
        # Whether exchanging two letters throughout is open to us, and so changes nothing.
        self.symmetric = allowed is None and not landscape.fixed.any()
        self.trials: dict[int, Trial] = {}  # those that still describe the present model
        self._random = np.random.default_rng(seed)
        self._codes = {
            s.letters: self._random.integers(1 << 40, size=len(s.ends)) for s in self.swaps
        }

    def improve(self) -> float:
        """Take improving moves until none is found; return the gain."""
        gain = 0.0
        self.landscape.relax_all(200, 0.005)
        for _ in range(_ROUNDS):
            proposed = self._propose()
            # Moves that gain even on frozen atoms are made at once, which outdates most others.
            step = self.take([move for cost, move in proposed.values() if cost < -_CLEAR], -_GAIN)
            if not step:
                self.judge({key: move for key, (_, move) in proposed.items()})
                good = [t for t in self.trials.values() if t.cost < -_GAIN and len(t.turned)]
                step = self.take([t.move for t in sorted(good, key=lambda t: t.cost)], -_GAIN)
            if not step:
                break
            gain -= sum(trial.cost for trial in step)
        return gain

    def judge(self, moves: dict[int, Move]) -> None:
        """Add these moves' trials to ``trials``."""
        new = [key for key in moves if key not in self.trials]
        trials = parallel_map(lambda key: attempt(self.landscape, moves[key])[0], new)
        self.trials.update(zip(new, trials, strict=True))

    def key(self, move: Move) -> int:
        """Equal for moves that differ only in units whose conformers nearly coincide."""
        apart = np.linalg.norm(move.swaps.separation(self.landscape.p)[move.units], axis=1)
        return int(self._codes[move.swaps.letters][move.units[apart > _DISTINCT]].sum())

    def take(self, moves: list[Move], limit: float) -> list[Trial]:
        """Make in turn each move that costs less than ``limit`` and shares no site with the rest."""
        landscape, taken = self.landscape, []
        site = landscape.conformers.site
        swapped, stale = np.zeros((2, len(site)), dtype=bool)
        for move in moves:
            atoms = move.swaps.members.union(move.units)
            if not swapped[site[atoms]].any():
                trial, branch = attempt(landscape, move)
                if trial.cost < limit:
                    landscape.adopt(branch, atoms, move.swaps.partner[atoms])
                    swapped[site[atoms]] = stale[trial.relaxed] = True
                    taken.append(trial)
        if taken:
            self.trials = {k: t for k, t in self.trials.items() if not stale[t.relaxed].any()}
            landscape.relax_all(200, 0.005)
        return taken

    def _propose(self) -> dict[int, tuple[float, Move]]:
        """The cheapest moves, with their frozen costs, the cheapest first."""
        landscape = self.landscape
        loose = landscape.branch()
        loose.set_weight(_LOOSE * landscape.weight)
        loose.relax_all(30, 0.05)
        found: dict[int, tuple[float, Move]] = {}
        for swaps in self.swaps:
            distinct = np.linalg.norm(swaps.separation(landscape.p), axis=1) > _DISTINCT
            codes = self._codes[swaps.letters] * distinct
            for cost, units in self._clusters(swaps, loose.p, distinct):
                key = int(codes[units].sum())
                if key and (key not in found or cost < found[key][0]):
                    found[key] = cost, Move(swaps, units)
        budget = 50 + int(_TRIALS_PER_UNIT * sum(len(swaps.ends) for swaps in self.swaps))
        ranked = sorted(found, key=lambda key: found[key][0])[:budget]
        return {key: found[key] for key in ranked}

    def _clusters(self, swaps: Swaps, p: Floats, distinct: Mask) -> list:
        couplings = restraint_couplings(self.landscape, swaps, p)
        field = occupancy_field(self.landscape, swaps)
        variants = [couplings._replace(field=couplings.field + field)]
        if np.abs(field).max() > 1:  # a stretch that swaps as a whole takes its occupancies along
            variants.append(couplings)
        seeds, limit = np.flatnonzero(distinct), _LIMIT * self.landscape.weight
        jitter = np.exp(self._random.normal(0, 0.5, len(distinct)))
        return [found for v in variants for found in cheap_clusters(v, seeds, limit, jitter)]
