"""Some residues of a model by name, which is the form in which replicas show them to each other.

Crystals differ in their cells, and perhaps in their origins. So two sketches are only ever compared
at one residue, after superposing the main chain around it.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import iotbx.pdb.hierarchy
import numpy as np
from scipy.spatial.distance import cdist

from rrr_cctbx.core.arrays import Floats
from rrr_cctbx.model.conformers import Conformers
from rrr_cctbx.state.state import State
from rrr_cctbx.state.table import LOG_B, OCCUPANCY

# An atom is the start of its row in a state's table: x, y, z, ln B and occupancy.
Site: TypeAlias = dict[str, list[float]]  # by altloc, which is "" if blank
Residue: TypeAlias = dict[str, Site]  # the heavy atoms, by name
Sketch: TypeAlias = dict[str, Residue]  # by names like "A 39 Ala", in the model's order; no waters
SiteName: TypeAlias = tuple[str, str]  # of the residue and the atom

_MAIN_CHAIN = "N", "CA", "C", "P", "O5'", "C5'", "C4'", "C3'", "O3'"
_BONDED = 2.0  # Å; the main chains of residues that follow each other come closer than this
_LEAST_B = 0.1  # Å²; a file's B of zero has no logarithm


def sketch_of_state(state: State) -> Sketch:
    """Sketch a model that is under refinement."""
    return _sketch(state.topology.conformers, state.table[:, : OCCUPANCY + 1])


def sketch_of_hierarchy(hierarchy: iotbx.pdb.hierarchy.root) -> Sketch:
    """Sketch a finished model."""
    atoms = hierarchy.atoms()
    log_b = np.log(np.maximum(atoms.extract_b().as_numpy_array(), _LEAST_B))
    columns = atoms.extract_xyz().as_numpy_array(), log_b, atoms.extract_occ().as_numpy_array()
    return _sketch(Conformers.of(hierarchy), np.column_stack(columns))


def _sketch(conformers: Conformers, rows: Floats) -> Sketch:
    sketch: Sketch = {}
    order = np.lexsort((conformers.altloc, conformers.site))
    for atom in order[~(conformers.hydrogen | conformers.water)[order]].tolist():
        residue = sketch.setdefault(conformers.residue_names[atom], {})
        altloc = (*conformers.altlocs, "")[conformers.altloc[atom]]
        residue.setdefault(conformers.atom_names[atom], {})[altloc] = rows[atom].tolist()
    return sketch


def sites_of(sketch: Sketch) -> Iterator[tuple[SiteName, Site]]:
    """Yield the name and the atoms of each site."""
    for residue, sites in sketch.items():
        for name, site in sites.items():
            yield (residue, name), site


def positions(site: Site) -> Floats:
    """The (conformers, 3) positions of a site's atoms."""
    return np.array(list(site.values()))[:, :3]


def altlocs_of(residue: Residue) -> list[str]:
    """The altlocs that a residue has, in order; just "" if it has one conformer."""
    return sorted({altloc for site in residue.values() for altloc in site} - {""}) or [""]


def conformer(residue: Residue, altloc: str) -> dict[str, Floats]:
    """The positions of one conformer's atoms by name, with those that have no altloc."""
    atoms = {name: site.get(altloc, site.get("")) for name, site in residue.items()}
    return {name: np.array(atom[:3]) for name, atom in atoms.items() if atom is not None}


def separation(first: dict[str, Floats], second: dict[str, Floats]) -> float:
    """The greatest distance in Å from an atom of one conformer to its place in the other.

    An atom's place may be that of a twin whose name differs only in its last digit or its element,
    such as OD2 or ND2 for OD1, because X-rays do not tell a group from that group turned over.
    """
    return max(
        (
            min(float(np.linalg.norm(xyz - second[twin])) for twin in _twins(name, second))
            for name, xyz in first.items()
            if name in second
        ),
        default=0.0,
    )


def _twins(name: str, names: Iterable[str]) -> list[str]:
    branched = len(name) == 3 and name[1] in "DEH" and name[2] in "12"
    return [other for other in names if other == name or (branched and other[1:-1] == name[1])]


def median_b(sketch: Sketch) -> float:
    """The median B of the atoms, in Å²."""
    log_b = [atom[LOG_B] for _, site in sites_of(sketch) for atom in site.values()]
    return float(np.exp(np.median(log_b))) if log_b else float("nan")


def with_neighbours(sketch: Sketch, residues: Iterable[str]) -> Sketch:
    """The part of a sketch that has these residues, and those that they are superposed by."""
    wanted = {name for residue in residues for name in _stretch(sketch, residue)}
    return {name: sites for name, sites in sketch.items() if name in wanted}


def superposition(source: Sketch, target: Sketch, residue: str) -> Callable[[Floats], Floats]:
    """The rigid motion that takes a residue's surroundings from one sketch to another.

    It fits the main chain of the residue and its two neighbours, or else all the residue's atoms.
    """
    shared = [
        (name, atom)
        for name in _stretch(source, residue)
        for atom in source[name]
        if atom in target.get(name, ())
    ]
    anchors = [(name, atom) for name, atom in shared if atom in _MAIN_CHAIN]
    if len(anchors) < 3:
        anchors = shared
    old, new = (
        np.array([_centre(sketch[name][atom]) for name, atom in anchors])
        for sketch in (source, target)
    )
    rotation, shift = rigid_fit(old, new)
    return lambda xyz: xyz @ rotation + shift


def rigid_fit(old: Floats, new: Floats) -> tuple[Floats, Floats]:
    """The rotation and the shift for which  old @ rotation + shift  is nearest to ``new``."""
    old_centre, new_centre = old.mean(axis=0), new.mean(axis=0)
    u, _, vt = np.linalg.svd((old - old_centre).T @ (new - new_centre))
    rotation = u @ np.diag([1, 1, np.sign(np.linalg.det(u @ vt))]) @ vt
    return rotation, new_centre - old_centre @ rotation


def _stretch(sketch: Sketch, residue: str) -> list[str]:
    """Name a residue, and those before and after it that its main chain is bonded to."""

    def main_chain(name: str) -> Floats:
        sites = sketch[name]
        return np.reshape([_centre(sites[atom]) for atom in _MAIN_CHAIN if atom in sites], (-1, 3))

    names, own = list(sketch), main_chain(residue)
    place = names.index(residue)
    return [
        name
        for name in names[max(place - 1, 0) : place + 2]
        if name == residue or cdist(own, main_chain(name)).min(initial=np.inf) < _BONDED
    ]


def _centre(site: Site) -> Floats:
    """The mean position of a site's atoms, by occupancy."""
    atoms = np.array(list(site.values()))
    return np.average(atoms[:, :3], axis=0, weights=atoms[:, OCCUPANCY] + 1e-6)
