"""Searches the χ angles of a standard side chain for the conformation that scores best."""

import math
from collections.abc import Callable, Iterable

import numpy as np
from scipy.spatial.transform import Rotation

from rrr_cctbx.arrays import Floats, Ints, Mask
from rrr_cctbx.kernels import kernel
from rrr_cctbx.relax.table import between, cross, dot, mix

MOVED = 0.9  # Å; refinement finds smaller changes by itself
STEM = "N", "CA", "CB"

# Each χ is the dihedral of four atoms in a row.
_PATHS = {
    name: [*STEM, *path.split()]
    for names, path in {
        "SER": "OG",
        "CYS": "SG",
        "THR": "OG1",
        "VAL": "CG1",
        "ILE": "CG1 CD1",
        "LEU PHE TYR TRP": "CG CD1",
        "ASP ASN": "CG OD1",
        "HIS": "CG ND1",
        "MET": "CG SD CE",
        "GLU GLN": "CG CD OE1",
        "LYS": "CG CD CE NZ",
        "ARG": "CG CD NE CZ",
    }.items()
    for name in names.split()
}
_FLAT_END = "PHE", "TYR", "TRP", "ASP", "ASN", "HIS", "GLU", "GLN", "ARG"
# Of two equivalent branches, the first has this dihedral within ±90°, or else positive.
_BRANCHES = {
    "ASP": "CA CB CG OD1",
    "GLU": "CB CG CD OE1",
    "PHE": "CA CB CG CD1",
    "TYR": "CA CB CG CD1",
    "ARG": "CD NE CZ NH1",
    "VAL": "CG1 CA CB CG2",
    "LEU": "CD1 CB CG CD2",
}
_DEPTH = "ABGDEZH"  # the second letter of an atom's name says how far out it is
_TURNS = np.radians(np.arange(0, 360, 15))
_BEAM, _STARTS, _JITTER_ROUNDS = 120, 12, 4
_TILT = 0.035  # radians about each axis, in a round of small changes
_ECLIPSED = 10.0  # χ², about what cctbx's restraints charge

Score = Callable[[Floats, Ints], Floats]  # of some of the outer atoms, in each conformation


class SideChain:
    """A conformation has a row for each of ``names``: the stem's atoms, then the outer ones."""

    def __init__(self, resname: str, outer: list[str]) -> None:
        self.resname, self.names = resname, [*STEM, *outer]
        self._path = [self.names.index(name) for name in _PATHS[resname]]
        self.angles, self.flips = len(self._path) - 3, resname in ("ASN", "GLN", "HIS")
        self._depth = np.array([0] + [_DEPTH.index(name[1]) for name in self.names[1:]])
        twins = [name.translate(str.maketrans("12", "21")) for name in self.names]
        self._renamed = np.array(
            [
                self.names.index(twin) if resname in _BRANCHES and twin in self.names else k
                for k, twin in enumerate(twins)
            ]
        )

    @staticmethod
    def of(resname: str, names: Iterable[str]) -> "SideChain | None":
        """From a residue's heavy atoms; None if it has no χ angle, or lacks atoms for one."""
        names = list(names)
        needed = {*_PATHS.get(resname, ["?"]), *_BRANCHES.get(resname, "").split()}
        if not needed <= set(names):
            return None
        return SideChain(resname, [n for n in names if n[1:2] in tuple(_DEPTH[2:])])

    def distance(self, xyz: Floats, other: Floats) -> Floats:
        """The longest way that an atom has to go, if equivalent atoms may stand for each other."""
        either = (np.sum((xyz - each) ** 2, axis=-1) for each in (other, other[self._renamed]))
        return np.sqrt(np.minimum(*(squares.max(axis=-1) for squares in either)))

    def flipped(self, xyz: Floats) -> Floats:
        """With the last χ turned by 180°."""
        return self._turned(xyz[None].copy(), self.angles - 1, np.array([np.pi]))[0]

    def search(
        self, start: Floats, score: Score, random: np.random.Generator, tilt: bool, far: bool
    ) -> Floats:
        """A beam search from χ1 outward, then small random changes of the best conformations.

        It bends a little at Cβ, or with ``tilt`` at Cα. With ``far``, it keeps away from ``start``.
        """
        outer, last = self._depth[len(STEM) :], self.angles - 1
        beam: Floats = np.tile(start, (_STARTS, 1, 1))
        scores: Floats = np.zeros(_STARTS)
        strain: Floats = np.zeros(_STARTS)
        _bent(beam[1:], 1 if tilt else 2, 2 * _TILT, random)
        for k in range(last + 1):
            parent = np.repeat(np.arange(len(beam)), len(_TURNS))
            turns = np.tile(_TURNS, len(beam))
            beam, scores, strain = (
                self._turned(beam[parent], k, turns),
                scores[parent],
                strain[parent],
            )
            if k < last or self.resname not in _FLAT_END:
                strain += (
                    _ECLIPSED
                    / 2
                    * (1 + np.cos(3 * (_dihedral(start[self._path[k : k + 4]]) + turns)))
                )
            scores += score(beam, np.flatnonzero(outer == k + 2 if k < last else outer >= k + 2))
            if far and k == last:
                scores[self.distance(beam, start) < MOVED] = -np.inf
            best = np.argsort(strain - scores, kind="stable")[:_BEAM]
            beam, scores, strain = beam[best], scores[best], strain[best]
        for _ in range(_JITTER_ROUNDS):
            parent = np.repeat(np.arange(min(len(beam), _BEAM // 4)), 12)
            tried = beam[parent]
            for k in range(last + 1):
                tried = self._turned(tried, k, random.normal(0, 0.1, len(tried)))
            _bent(tried, 1 if tilt else 2, _TILT, random)
            kept = np.linalg.norm(tried[:, 2] - start[2], axis=1) < 0.4
            beam, strain = (
                np.vstack([beam[:10], tried[kept]]),
                np.append(strain[:10], strain[parent[kept]]),
            )
            scores = score(beam, np.arange(len(outer)))
            if far:
                scores[self.distance(beam, start) < MOVED] = -np.inf
            best = np.argsort(strain - scores, kind="stable")
            beam, strain = beam[best], strain[best]
        return self._conventional(beam[0])

    def _conventional(self, xyz: Floats) -> Floats:
        if self.resname not in _BRANCHES:
            return xyz
        angle = _dihedral(xyz[[self.names.index(name) for name in _BRANCHES[self.resname].split()]])
        right = math.cos(angle) >= 0 if self.resname in _FLAT_END else angle > 0
        return xyz if right else xyz[self._renamed]

    def _turned(self, xyz: Floats, k: int, angles: Floats) -> Floats:
        """Add to the χ of number k + 1, in place."""
        _turn(xyz, self._path[k + 1], self._path[k + 2], self._depth > k + 1, angles)
        return xyz


def _dihedral(xyz: Floats) -> float:
    first, axis, last = map(tuple, np.diff(xyz, axis=0).tolist())
    normal = cross(axis, last)
    return math.atan2(math.hypot(*axis) * dot(first, normal), dot(cross(first, axis), normal))


def _bent(xyz: Floats, pivot: int, spread: float, random: np.random.Generator) -> None:
    """Turn all that lies beyond an atom of the stem about it at random, in place."""
    turn = Rotation.from_rotvec(random.normal(0, spread, (len(xyz), 3))).as_matrix()
    xyz[:, pivot + 1 :] = xyz[:, pivot, None] + (xyz[:, pivot + 1 :] - xyz[:, pivot, None]) @ turn


@kernel
def _turn(conformations: Floats, first: int, second: int, moving: Mask, angles: Floats) -> None:
    for n in range(len(angles)):
        xyz, cos, sin = conformations[n], math.cos(angles[n]), math.sin(angles[n])
        axis = between(xyz, first, second)
        axis = mix(1 / math.sqrt(dot(axis, axis) + 1e-12), axis, 0.0, axis)
        for atom in range(len(moving)):
            if moving[atom]:
                r = between(xyz, second, atom)
                r = mix(1.0, mix(cos, r, sin, cross(axis, r)), (1 - cos) * dot(axis, r), axis)
                for a in range(3):
                    xyz[atom, a] = xyz[second, a] + r[a]
