"""Tangle a real model on purpose, and see whether its labels come back."""

from pathlib import Path

import rrr_cctbx  # noqa: F401  must load before cctbx

# isort: split
import iotbx.pdb
import numpy as np
from cctbx.array_family import flex

from benchmarks.generator import score
from rrr_cctbx.arrays import Floats, Ints
from rrr_cctbx.crystal.bonding import Sites
from rrr_cctbx.crystal.conformers import Conformers

_RESIDUES, _RESOLVED, _APART = 10, 0.3, 5.0  # how many; Å between conformers; Å between residues
_BACKBONE = "N", "CA", "C", "O"


def set_traps(model: Path, path: Path) -> list[Ints]:
    """Swap by turns one atom and the end of a side chain; return each residue's (k, 2) sites.

    Each swap leaves at least half of its residue's resolved sites alone. Swapping them all would
    only rename the conformers, which no data can undo.
    """
    source = iotbx.pdb.input(str(model))
    hierarchy = source.construct_hierarchy()
    conformers, atoms = Conformers.of(hierarchy), hierarchy.atoms()
    xyz = atoms.extract_xyz().as_numpy_array()
    sites = np.array(
        [s for s in conformers.split_sites() if len(s) == 2 and conformers.polymer[s[0]]]
    )
    sites = sites[np.linalg.norm(_separation(xyz, sites), axis=1) >= _RESOLVED]
    residues = [
        sites[conformers.residue[sites[:, 0]] == k]
        for k in np.unique(conformers.residue[sites[:, 0]])
    ]
    chosen: list[Ints] = []
    for own in sorted(residues, key=len, reverse=True):
        side = own[[conformers.atom_names[atom] not in _BACKBONE for atom in own[:, 0]]]
        centre = xyz[own[:, 0]].mean(axis=0)
        near = any(
            np.linalg.norm(xyz[other[:, 0]].mean(axis=0) - centre) < _APART for other in chosen
        )
        if len(own) > 1 and len(side) and not near and len(chosen) < _RESIDUES:
            swapped = (
                side[-max(1, (len(own) - 1) // 2) :]
                if len(chosen) % 2
                else side[len(side) // 2][None]
            )
            for i, j in swapped.tolist():
                a, b = atoms[i], atoms[j]
                (a.xyz, a.b, a.uij), (b.xyz, b.b, b.uij) = (b.xyz, b.b, b.uij), (a.xyz, a.b, a.uij)
            chosen.append(own)
    hierarchy.write_pdb_file(str(path), crystal_symmetry=source.crystal_symmetry())
    return chosen


def restored(original: Path, model: Path, residues: list[Ints]) -> int:
    """How many residues have every resolved atom labelled as in ``original``.

    A side chain whose backbone is not resolved may have its conformers renamed as a whole.
    """
    first, second = (iotbx.pdb.input(str(path)).construct_hierarchy() for path in (original, model))
    ids = Sites(first).ids
    conformers, results = Conformers.of(first), [score(second, first).right]
    pairs = np.array([site for site in conformers.split_sites() if len(site) == 2])
    renamed = second.atoms().extract_xyz().as_numpy_array()
    alone = [own for own in residues if not {ids[i].name for i in own[:, 0]} & set(_BACKBONE)]
    pairs = pairs[
        np.isin(conformers.residue[pairs[:, 0]], [conformers.residue[o[0, 0]] for o in alone])
    ]
    renamed[pairs] = renamed[pairs[:, ::-1]]
    second.atoms().set_xyz(flex.vec3_double(renamed))
    results.append(score(second, first).right)
    return sum(any(all(right[ids[i]] for i in own[:, 0]) for right in results) for own in residues)


def _separation(xyz: Floats, sites: Ints) -> Floats:
    return xyz[sites[:, 0]] - xyz[sites[:, 1]]
