"""Gives split side chains other rotamers, where that is a clear gain on the true data."""

import numpy as np
from scipy.spatial import cKDTree

from rrr_cctbx.arrays import Floats, Ints
from rrr_cctbx.relax.evidence import Evidence
from rrr_cctbx.relax.landscape import Landscape
from rrr_cctbx.relax.refinement import Refinement
from rrr_cctbx.relax.table import LOG_B, OCCUPANCY
from rrr_cctbx.rotamers.proposals import Proposal, proposals
from rrr_cctbx.rotamers.splits import OUTER, Split, split_side_chains
from rrr_cctbx.rotamers.torsions import MOVED

# χ² that a change must gain. With more angles to choose, more is gained from noise alone.
_GAIN, _GAIN_PER_ANGLE = 6.0, 4.0
_AROUND, _STIRRED = 3.5, 0.4  # Å
_BATCHES = 20


def refit_rotamers(refinement: Refinement, seed: list[int], examined: Floats) -> float:
    """Returns the gain in χ².

    ``examined`` has the positions at the last call, and is brought up to date. Side chains are left
    alone if nothing has moved around them since.
    """
    landscape, random = refinement.landscape, np.random.default_rng(seed)
    xyz, heavy = landscape.p[:, :3], ~landscape.topology.conformers.hydrogen
    moved = cKDTree(xyz[heavy & (np.linalg.norm(xyz - examined, axis=1) > _STIRRED)])
    splits = [
        split
        for split in split_side_chains(landscape.topology, refinement.crystal.untangle)
        if moved.query(xyz[split.atoms.ravel()])[0].min() < _AROUND
    ]
    examined[:] = xyz
    if not splits:
        return 0.0
    refinement.settle(thorough=True)
    waiting, gain = _propose(refinement, splits, random), 0.0
    for _ in range(_BATCHES):
        if not waiting:
            break
        regions, tried = _batch(landscape, waiting), landscape.branch()
        for k in regions:
            _apply(tried, waiting[k])
        cost = refinement.try_out(tried, np.concatenate([*regions.values()]), True, shapes=True)
        good = [
            k
            for k, region in regions.items()
            if cost[region].sum() < -_price(waiting[k], landscape.p[:, :3])
        ]
        changed = [waiting[k].split for k in good]
        waiting = [
            proposal
            for k, proposal in enumerate(waiting)
            if k not in regions and not any(proposal.split is split for split in changed)
        ]
        if good:
            atoms = np.concatenate([regions[k] for k in good])
            gain -= cost[atoms].sum()
            landscape.p[atoms], landscape.shape[atoms] = tried.p[atoms], tried.shape[atoms]
            landscape.mend()
            refinement.settle(thorough=True)
            waiting += _propose(refinement, changed, random)
    return gain


def _propose(
    refinement: Refinement, splits: list[Split], random: np.random.Generator
) -> list[Proposal]:
    evidence, occupancy = Evidence(refinement), refinement.landscape.p[:, OCCUPANCY]
    seen = (split for split in splits if occupancy[split.atoms].all())
    return [proposal for split in seen for proposal in proposals(split, evidence, random)]


def _price(proposal: Proposal, xyz: Floats) -> float:
    """Conformers that trade places choose no new angles."""
    chain, present = proposal.split.chain, xyz[proposal.split.atoms]
    apart = np.array([chain.distance(proposal.xyz, each) for each in present])
    traded = (apart.min(axis=0) < MOVED).all() and (apart.min(axis=1) < MOVED).all()
    return _GAIN + _GAIN_PER_ANGLE * chain.angles * (0 if traded else int(proposal.moved.sum()))


def _batch(landscape: Landscape, waiting: list[Proposal]) -> dict[int, Ints]:
    """The atoms around the likeliest proposal, and around the others that can run beside it."""
    xyz = landscape.p[:, :3]
    tree, used, regions = cKDTree(xyz), np.zeros(len(xyz), dtype=bool), {}
    for k, proposal in sorted(enumerate(waiting), key=lambda entry: -entry[1].promise):
        atoms = proposal.split.atoms[:, 2:].ravel()
        if not used[atoms].any():
            near = tree.query_ball_point(np.vstack([xyz[atoms], *proposal.xyz[:, 2:]]), _AROUND)
            region = landscape.with_hydrogens(np.concatenate(near).astype(np.int64))
            if not used[region].any():
                regions[k], used[region] = region, True
    return regions


def _apply(landscape: Landscape, proposal: Proposal) -> None:
    topology, split, p = landscape.topology, proposal.split, landscape.p
    shift: Floats = np.zeros((len(p), 3))
    for atoms, xyz in zip(split.atoms[proposal.moved], proposal.xyz[proposal.moved], strict=True):
        shift[atoms] = xyz - p[atoms, :3]
        p[atoms[OUTER], LOG_B] = np.log(proposal.b)
    p[:, :3] += shift[topology.leader]
    if split.alone:
        group = topology.occupancies.group
        for atom, share in zip(split.atoms[:, -1], proposal.occupancy, strict=True):
            p[group == group[atom], OCCUPANCY] = share
