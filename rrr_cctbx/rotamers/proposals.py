"""Other rotamers for the conformers of a split side chain, scored on the difference density."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from rrr_cctbx.arrays import Floats, Ints, Mask
from rrr_cctbx.relax.evidence import Cloud, Evidence
from rrr_cctbx.relax.local_fit import LEAST_OCCUPANCY
from rrr_cctbx.rotamers.splits import OUTER, Split
from rrr_cctbx.rotamers.torsions import MOVED, STEM

_LEAST_SHARE = 0.15  # a conformer that moves starts with no less, if its occupancy is refined
_SHORTFALL = 0.2  # of what a conformer explains: relaxing seldom makes up for losing more
_SLACK = 10.0  # χ²


class Proposal(NamedTuple):
    promise: float  # the gain on frozen atoms, over the loss that could be made up
    split: Split
    moved: Mask  # (conformers,)
    xyz: Floats  # (conformers, names, 3)
    b: float  # of the outer atoms that moved
    occupancy: Floats  # (conformers,)


def proposals(split: Split, evidence: Evidence, random: np.random.Generator) -> list[Proposal]:
    """Each conformer sought anew beside the others, and the two strongest together."""
    site = _OmitSite(split, evidence)
    found: list[Proposal] = []
    for proposal in sorted(map(site.scored, site.candidates(random)), key=lambda p: -p.promise):
        known = (site.present, *(each.xyz for each in found))
        if proposal.promise > -1 and all(site.differ(proposal.xyz, xyz) for xyz in known):
            found.append(proposal)
    return found


class _OmitSite:
    """The difference density as it would be without a side chain's outer atoms."""

    def __init__(self, split: Split, evidence: Evidence) -> None:
        self._split, self._evidence, model = split, evidence, evidence.atoms
        self.present, self._outer = model.xyz[split.atoms], split.atoms[:, OUTER]
        self._z = evidence.strength[self._outer[0]]
        self._shares = model.occupancy[self._outer[:, 0]]
        wanted = 1.3 * np.min(model.b[split.atoms[:, 2]])
        self._rung = int(np.argmin(np.abs(np.log(evidence.ladder / wanted))))
        self._omitted = evidence.cloud(self._outer.ravel())

    def candidates(self, random: np.random.Generator) -> Iterator[Floats]:
        """The density hardly tells which way round an amide or imidazole lies, so both stand."""
        chain, every = self._split.chain, np.arange(len(self.present))
        for xyz in self.present, *self._searches(random):
            yield xyz
            for k in every if chain.flips else ():
                if xyz is self.present or self._moved(xyz)[k]:
                    yield np.where((every == k)[:, None, None], chain.flipped(xyz[k]), xyz)

    def differ(self, xyz: Floats, other: Floats) -> bool:
        """Conformers that are tied to nothing else are alike in any order."""
        chain = self._split.chain
        apart = np.array([chain.distance(xyz, each) for each in other]) > MOVED
        if self._split.alone and (self._split.atoms[:, 2] == self._split.atoms[0, 2]).all():
            return bool(apart.all(axis=0).any() or apart.all(axis=1).any())
        return bool(apart.diagonal().any())

    def scored(self, xyz: Floats) -> Proposal:
        """With the best B for the conformers that moved, and the best occupancies.

        Their present places are scored as crudely, or refined atoms would always win.
        """
        moved, rungs = self._moved(xyz), range(len(self._evidence.ladder))
        xyz = np.where(moved[:, None, None], xyz, self.present)
        before = max(self._value(self.present, moved, rung)[0] for rung in rungs)
        options = [self._value(xyz, moved, rung) for rung in rungs]
        rung = int(np.argmax([value for value, _ in options]))
        value, shares = options[rung]
        slack = _SLACK + _SHORTFALL * max(before, 0) * float(np.sum(self._shares[moved] ** 2))
        b = self._evidence.ladder[rung]
        return Proposal((value - before) / slack, self._split, moved, xyz, b, shares)

    def _moved(self, xyz: Floats) -> Mask:
        pairs = zip(xyz, self.present, strict=True)
        return np.array([self._split.chain.distance(*pair) > MOVED for pair in pairs])

    def _searches(self, random: np.random.Generator) -> Iterator[Floats]:
        shares, every = self._shares, np.arange(len(self._shares))
        if self._split.alone:
            shares = np.maximum(shares, 2 * _LEAST_SHARE)
            shares *= self._shares.sum() / shares.sum()
        for k in every.tolist():
            xyz = self.present.copy()
            xyz[k] = self._search(xyz, k, shares * (every != k), shares[k], random, far=True)
            yield xyz
        a, b = np.argsort(-shares, kind="stable")[:2].tolist()
        for first, second in (a, b), (b, a):
            xyz, seen = self.present.copy(), shares * (every != second)
            for k in first, second:
                xyz[k] = self._search(xyz, k, seen * (every != k), shares[k], random, far=True)
            yield xyz
            xyz, seen = self.present.copy(), shares * (every != second)
            for k in first, second, first:
                xyz[k] = self._search(xyz, k, seen * (every != k), shares[k], random, far=False)
                seen[k] = shares[k]
            yield xyz

    def _search(
        self,
        xyz: Floats,
        k: int,
        others: Floats,
        share: float,
        random: np.random.Generator,
        far: bool,
    ) -> Floats:
        """The best place for conformer k, if the others have these shares and lie at ``xyz``."""
        evidence, z, b = self._evidence, self._z, self._evidence.ladder[self._rung]
        stay = (xyz == self.present).all(axis=(1, 2))[:, None]
        taken = Cloud(
            xyz[:, OUTER].reshape(-1, 3),
            -np.outer(others, z).ravel(),
            np.where(stay, evidence.atoms.b[self._outer], b).ravel(),
        )
        density = evidence.reader(self._rung, self._omitted, taken)
        own = evidence.overlap(cdist(xyz[k, OUTER], xyz[k, OUTER]), 2 * b) * np.outer(z, z)

        def score(beam: Floats, chosen: Ints) -> Floats:
            seen = density(beam[:, len(STEM) + chosen]) @ z[chosen]
            return share * (2 * seen - share * own[np.ix_(chosen, chosen)].sum())

        tilt = self._split.atoms[0, 2] != self._split.atoms[1, 2]
        return self._split.chain.search(xyz[k], score, random, tilt, far)

    def _value(self, xyz: Floats, moved: Mask, rung: int) -> tuple[float, Floats]:
        """2 ⟨omit density, atoms⟩ − ‖atoms‖², and the occupancies at which it is taken."""
        evidence, outer, omitted = self._evidence, self._outer, self._omitted
        b = np.where(moved[:, None], evidence.ladder[rung], evidence.atoms.b[outer])
        placed, members = (
            (xyz[:, OUTER].reshape(-1, 3), b.ravel()),
            np.kron(np.eye(len(b)), self._z),
        )
        anew = evidence.residual_at(xyz[:, OUTER], rung) @ self._z
        seen = np.where(moved, anew, evidence.pull[outer].sum(axis=1))
        seen += members @ evidence.overlaps(*placed, omitted.xyz, omitted.b) @ omitted.weight
        normal, shares = members @ evidence.overlaps(*placed, *placed) @ members.T, self._shares
        if self._split.alone:
            steady = normal + 1e-3 * np.diag(normal.diagonal())
            best, per_unit = np.linalg.solve(steady, np.c_[seen, np.ones(len(seen))]).T
            best = best + per_unit * (shares.sum() - best.sum()) / per_unit.sum()
            best = np.maximum(best, np.where(moved, _LEAST_SHARE, LEAST_OCCUPANCY))
            shares = best * shares.sum() / best.sum()
        return float(shares @ (2 * seen - normal @ shares)), shares
