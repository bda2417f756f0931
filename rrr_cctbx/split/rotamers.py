"""Moves one conformer of a side chain, or part of an unsplit one, into difference density."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from rrr_cctbx.arrays import Floats, Ints
from rrr_cctbx.split.draft import Draft, Position, Residue, Sites
from rrr_cctbx.split.evidence import Evidence
from rrr_cctbx.split.states import AMINO_ACID

# The chain of atoms about whose bonds each side chain turns.
_AXES = {
    name: axes.split()
    for names, axes in {
        "SER CYS THR VAL": "CA CB",
        "ILE": "CA CB CG1",
        "LEU ASP ASN HIS PHE TYR TRP": "CA CB CG",
        "MET": "CA CB CG SD",
        "GLU GLN": "CA CB CG CD",
        "LYS": "CA CB CG CD CE",
        "ARG": "CA CB CG CD NE",
    }.items()
    for name in names.split()
}
_DEPTH = "ABGDEZH"  # the second letter of an atom's name says how far out it is
_SYMMETRIC = "ASP", "GLU", "PHE", "TYR"
_TURNS = np.radians(np.arange(0, 360, 15))
_BEAM, _JITTER_ROUNDS = 120, 4
_MOVED = 0.9  # Å; refinement finds smaller changes by itself
_GAIN, _GAIN_PER_NEW_ATOM = 20.0, 8.0  # χ²
_NEW_SHARE = 0.4  # the occupancy that a new conformer starts with
_IN_WATER = 0.9  # Å; a water this close to an atom may have been standing in for it


class _Candidate(NamedTuple):
    gain: float
    letter: str
    names: list[str]
    xyz: Floats
    b: float


def refit_side_chains(draft: Draft, evidence: Evidence, random: np.random.Generator) -> Floats:
    """Returns the positions of the atoms that were placed."""
    conformers = evidence.topology.conformers
    placed: list[Floats] = [np.zeros((0, 3))]
    waters = evidence.atoms.xyz[conformers.water & ~conformers.hydrogen]
    for residue in draft.residues(AMINO_ACID):
        axes = _AXES.get(residue.name, [])
        names = [n for n in residue.sites if n[1:2] in tuple(_DEPTH[2:]) and n != "OXT"]
        positions = [p for site in residue.sites.values() for p in site.values()]
        if not names or not axes or not set(axes) <= residue.sites.keys():
            continue
        letters = set(residue.sites[names[0]])
        if min(p.source for p in positions) < 0 or any(
            set(residue.sites[n]) != letters for n in names
        ):
            continue
        found = (_search(evidence, residue, names, k, waters, random) for k in sorted(letters))
        best = max(found, key=lambda candidate: candidate.gain)
        if best.gain > _GAIN + _GAIN_PER_NEW_ATOM * len(names) * (not best.letter):
            reason = "the difference density shows another rotamer"
            draft.rewrite(residue, _with(residue.sites, best), reason)
            placed.append(best.xyz)
    return np.vstack(placed)


def _with(sites: Sites, candidate: _Candidate) -> Sites:
    sites = dict(sites)
    for name, xyz in zip(candidate.names, candidate.xyz, strict=True):
        site = sites[name]
        if candidate.letter in site and candidate.letter:
            occupancy = site[candidate.letter].occupancy
            sites[name] = site | {candidate.letter: Position(xyz, candidate.b, occupancy)}
        elif not candidate.letter and "" in site:
            kept = site[""]._replace(occupancy=1 - _NEW_SHARE)
            sites[name] = {"A": kept, "B": Position(xyz, candidate.b, _NEW_SHARE)}
    return sites


def _search(
    evidence: Evidence,
    residue: Residue,
    names: list[str],
    letter: str,
    waters: Floats,
    random: np.random.Generator,
) -> _Candidate:
    """A beam search from χ1 outward, then small random changes of the best conformations."""
    axes, every = _AXES[residue.name], ["CA", "CB", *names]
    own = [residue.sites[n].get(letter, next(iter(residue.sites[n].values()))) for n in every]
    start, atoms = np.array([p.xyz for p in own]), np.array([p.source for p in own[2:]])
    share = own[2].occupancy if letter else _NEW_SHARE
    shares, strength = np.full(len(atoms), share), share * evidence.strength[atoms]
    depth = np.array([_DEPTH.index(name[1]) for name in every])
    waters = waters[np.linalg.norm(waters - start[1], axis=1) < 9]

    def gains(xyz: Floats, rung: int, chosen: Ints) -> Floats:
        """Of each conformation's chosen atoms, with this conformer taken out of the model."""
        xyz, z, b = xyz[:, 2 + chosen], strength[chosen], evidence.ladder[rung]
        seen = evidence.residual_at(xyz, rung) + evidence.density_of(atoms, shares, xyz, b)
        shape = np.linalg.norm(xyz[0, :, None] - xyz[0], axis=2)
        each = z * (2 * seen - evidence.overlap(shape, 2 * b) @ z)
        for water in waters:
            each[(np.linalg.norm(xyz - water, axis=2) < _IN_WATER) & (each < 0)] = 0
        return each.sum(axis=1)

    rung = int(np.argmin(np.abs(np.log(evidence.ladder / (1.4 * own[1].b)))))
    beam, scores, everything = start[None], np.zeros(1), np.arange(len(atoms))
    bonds = [(every.index(a), every.index(b)) for a, b in zip(axes, axes[1:], strict=False)]
    for k, bond in enumerate(bonds):
        turns = np.tile(_TURNS, len(beam))
        beam = _turned(np.repeat(beam, len(_TURNS), axis=0), bond, depth > k + 1, turns)
        settled = depth[2:] == k + 2 if k + 1 < len(bonds) else depth[2:] >= k + 2
        scores = np.repeat(scores, len(_TURNS)) + gains(beam, rung, np.flatnonzero(settled))
        best = np.argsort(-scores, kind="stable")[:_BEAM]
        if k + 1 == len(bonds):
            far = np.linalg.norm(beam - start, axis=2).max(axis=1) > _MOVED
            best = np.argsort(-np.where(far, scores, -np.inf), kind="stable")[:_BEAM]
        beam, scores = beam[best], scores[best]
    for _ in range(_JITTER_ROUNDS):
        tried = np.repeat(beam[: _BEAM // 4], 12, axis=0)
        for k, bond in enumerate(bonds):
            tried = _turned(tried, bond, depth > k + 1, random.normal(0, 0.1, len(tried)))
        tilt = Rotation.from_rotvec(random.normal(0, 0.035, (len(tried), 3))).as_matrix()
        tried = start[0] + (tried - start[0]) @ tilt
        tried = np.vstack([beam[:10], tried[np.linalg.norm(tried[:, 1] - start[1], axis=1) < 0.3]])
        beam = tried[np.argsort(-gains(tried, rung, everything), kind="stable")]

    present = 2 * shares @ evidence.pull[atoms] + sum(
        z * evidence.density_of(atoms, shares, p.xyz, p.b)
        for z, p in zip(strength, own[2:], strict=True)
    )
    options = [gains(beam[:1], r, everything)[0] for r in range(len(evidence.ladder))]
    moved = np.linalg.norm(beam[0] - start, axis=1).max() > _MOVED
    gain = float(max(options) - present) if moved else 0.0
    xyz = _conventional(residue.name, every, beam[0])
    return _Candidate(gain, letter, every[1:], xyz[1:], evidence.ladder[np.argmax(options)])


def _conventional(resname: str, names: list[str], xyz: Floats) -> Floats:
    """Name the two equivalent branches of a flat group so that its last χ lies within ±90°."""
    axes = _AXES[resname]
    branch = next((n for n in names if n[1:] == _DEPTH[len(axes)] + "1"), None)
    if resname not in _SYMMETRIC or branch is None:
        return xyz
    a, b, c, d = (xyz[names.index(name)] for name in (*axes[-3:], branch))
    if np.cross(b - a, c - b) @ np.cross(c - b, d - c) >= 0:
        return xyz
    twins = [name.translate(str.maketrans("12", "21")) for name in names]
    return xyz[[names.index(twin) if twin in names else k for k, twin in enumerate(twins)]]


def _turned(xyz: Floats, bond: tuple[int, int], moving: np.ndarray, angles: Floats) -> Floats:
    """Turn the moving atoms of each conformation about a bond."""
    origin = xyz[:, bond[1]]
    axis = origin - xyz[:, bond[0]]
    axis *= (angles / np.linalg.norm(axis, axis=1))[:, None]
    matrices = Rotation.from_rotvec(axis).as_matrix()
    turned = xyz.copy()
    turned[:, moving] = origin[:, None] + (xyz[:, moving] - origin[:, None]) @ matrices.swapaxes(
        1, 2
    )
    return turned
