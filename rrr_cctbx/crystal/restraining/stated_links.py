"""Bond the atoms that a model file links, wherever cctbx has not bonded them already."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import iotbx.pdb
import numpy as np
from cctbx import crystal, geometry_restraints, sgtbx
from cctbx.array_family import flex
from cctbx.crystal import coordination_sequences
from cctbx.geometry_restraints.linking_class import linking_class
from cctbx.geometry_restraints.manager import manager as GeometryManager

from rrr_cctbx.crystal.bonding import AtomId, Sites
from rrr_cctbx.crystal.restraining.held import BOND_SIGMA, InputGeometry

_DISULFIDE = 2.031  # Å
_COORDINATION_SIGMA = 0.1
_COVALENT_SLACK = 0.4  # Å beyond the sum of covalent radii; a longer link is held loosely
_LONGEST = 4.0  # a longer link is a mistake
_SPREAD = 0.5  # a conformer this much farther away than the nearest one is not linked
_NOT_BONDS = ("hydrog", "saltbr", "mismat")


class Link(NamedTuple):
    atoms: tuple[AtomId, AtomId]
    across_symmetry: bool


class _Bond(NamedTuple):
    length: float
    i: int
    j: int
    operation: sgtbx.rt_mx


def read_links(source: Any) -> list[Link]:
    """The links of what ``iotbx.pdb.input`` returned. Altlocs are dropped, as labels change."""
    if source is None:
        return []
    block = getattr(source, "cif_block", None)
    found = _from_pdb(source) if block is None else _from_mmcif(block)
    return list(dict.fromkeys(found))


def _from_pdb(source: Any) -> Iterator[Link]:
    for record in source.connectivity_annotation_section():
        line = record.ljust(80)
        if line.startswith("SSBOND"):
            a, b = (
                _atom(
                    line[k + 3 : k + 5], line[k + 6 : k + 10], line[k + 10], line[k : k + 3], "SG"
                )
                for k in (11, 25)
            )
        elif line.startswith("LINK") and line[12:16].strip() and line[72:].strip() != "gap":
            a, b = (
                _atom(
                    line[k + 3 : k + 5],
                    line[k + 5 : k + 9],
                    line[k + 9],
                    line[k : k + 3],
                    line[k - 5 : k - 1],
                )
                for k in (17, 47)
            )
        else:
            continue
        yield Link((a, b), (line[59:65].strip() or "1555") != (line[66:72].strip() or "1555"))


def _from_mmcif(block: Any) -> Iterator[Link]:
    rows = block.get_loop_or_row("_struct_conn")
    for row in rows.iterrows() if rows is not None else ():
        item = {key.split(".")[1].lower(): v for key, v in row.items() if v not in (".", "?")}
        if item.get("conn_type_id", "").lower() in _NOT_BONDS:
            continue
        a, b = (
            _atom(
                _partner(item, n, "asym_id"),
                _partner(item, n, "seq_id"),
                item.get(f"pdbx_ptnr{n}_pdb_ins_code", ""),
                _partner(item, n, "comp_id"),
                _partner(item, n, "atom_id"),
            )
            for n in (1, 2)
        )
        yield Link(
            (a, b), item.get("ptnr1_symmetry", "1_555") != item.get("ptnr2_symmetry", "1_555")
        )


def _partner(item: dict[str, str], n: int, field: str) -> str:
    return item.get(f"ptnr{n}_auth_{field}") or item.get(f"ptnr{n}_label_{field}", "")


def _atom(chain: str, number: str, insertion: str, residue: str, name: str) -> AtomId:
    number = number.strip()
    if len(number) == 4 and number.isalnum() and number[0].isalpha():
        number = str(iotbx.pdb.hy36decode(4, number))
    return AtomId(chain.strip(), number + insertion.strip(), residue.strip(), name.strip())


class StatedLinks:
    """Holds each link to the length that it had in the first model seen."""

    def __init__(self, links: list[Link], held: InputGeometry, warn: Callable[[str], None]) -> None:
        self._links, self._held, self._warn = links, held, warn
        self._lengths: dict[Link, float] = {}

    def add_to(self, manager: GeometryManager, sites: Sites, found: list[tuple[int, int]]) -> None:
        """``found`` are cctbx's own links. It gives those that no library has a length by element
        and no angles, so they are held like the stated ones."""
        guess = linking_class().get_origin_id("Misc. bond")
        bonds = manager.bond_params_table
        made = {frozenset(pair): bonds.lookup(*pair) for pair in found}
        guessed = {pair for pair, bond in made.items() if bond and bond.origin_id == guess}
        pairs = sorted(map(sorted, guessed))
        added = []
        for link in self._links + [Link((sites.ids[i], sites.ids[j]), False) for i, j in pairs]:
            for bond in self._conformers(link, manager.crystal_symmetry, sites):
                pair = frozenset((bond.i, bond.j))
                if pair in guessed or bonds.lookup(bond.i, bond.j) is None:
                    self._restrain(link, bond, manager, sites)
                    guessed.discard(pair)
                    added.append(bond)
        if added:
            _rebuild_neighbours(manager, sites, added)

    def _conformers(self, link: Link, symmetry: crystal.symmetry, sites: Sites) -> list[_Bond]:
        """The link in each conformer that makes it."""
        name = " and ".join(map(str, link.atoms))
        bonds = [
            _nearest(symmetry, sites, i, j, link.across_symmetry)
            for i, j in sites.instances(link.atoms)
        ]
        if not bonds:
            self._warn(f"The link between {name} is not restrained: the model lacks one of them.")
            return []
        shortest = min(bond.length for bond in bonds)
        if shortest > _LONGEST:
            self._warn(f"The link between {name} is not restrained: it is over {_LONGEST} Å long.")
            return []
        bonds = [bond for bond in bonds if bond.length < shortest + _SPREAD]
        self._lengths.setdefault(link, float(np.mean([bond.length for bond in bonds])))
        return bonds

    def _restrain(self, link: Link, bond: _Bond, manager: GeometryManager, sites: Sites) -> None:
        pair = [bond.i, bond.j]
        length, sigma, origin = self._lengths[link], BOND_SIGMA, "Misc. bond"
        if all(atom.name == "SG" for atom in link.atoms):
            length, origin = _DISULFIDE, "SS BOND"
        elif sites.metal[pair].any():
            sigma, origin = _COORDINATION_SIGMA, "metal coordination"
        elif length > sites.radius[pair].sum() + _COVALENT_SLACK:
            sigma = _COORDINATION_SIGMA
        elif bond.operation.is_unit_mx():
            manager.add_angles_in_place(self._angles(bond, manager, sites))
        params = geometry_restraints.bond_params(
            length, sigma**-2, origin_id=linking_class().get_origin_id(origin)
        )
        manager.bond_params_table.update(bond.i, bond.j, params)

    def _angles(self, bond: _Bond, manager: GeometryManager, sites: Sites) -> list:
        """The angles that a covalent link makes with the heavy atoms on both sides of it."""
        neighbours = manager.shell_sym_tables[0].full_simple_connectivity()
        return [
            proxy
            for centre, end in ((bond.i, bond.j), (bond.j, bond.i))
            for other in neighbours[centre]
            if not sites.hydrogen[other] and other != end
            for proxy in self._held.angles(sites, tuple(sites.ids[k] for k in (other, centre, end)))
            if tuple(proxy.i_seqs) == (other, centre, end)
        ]


def _nearest(symmetry: crystal.symmetry, sites: Sites, i: int, j: int, across: bool) -> _Bond:
    """Atom ``j`` itself, or its nearest other copy in the crystal, as seen from atom ``i``."""
    if not across:
        return _Bond(float(np.linalg.norm(sites.xyz[i] - sites.xyz[j])), i, j, sgtbx.rt_mx())
    cell = symmetry.unit_cell()
    here, there = (cell.fractionalize(sites.xyz[k].tolist()) for k in (i, j))
    images = []
    for operation in symmetry.space_group().all_ops():
        shift = np.rint(np.subtract(here, operation * there)).astype(int)
        for step in np.ndindex(3, 3, 3):
            moved = operation + (shift + step - 1).tolist()
            if not moved.is_unit_mx():
                images.append(_Bond(cell.distance(here, moved * there), i, j, moved))
    return min(images, key=lambda bond: bond.length)


def _rebuild_neighbours(manager: GeometryManager, sites: Sites, bonds: list[_Bond]) -> None:
    """Enter new bonds in the tables of 1-2, 1-3 and 1-4 pairs, which govern the contacts."""
    settings = manager.crystal_symmetry.special_position_settings()
    mappings = settings.asu_mappings(buffer_thickness=2 * _LONGEST)
    mappings.process_sites_cart(flex.vec3_double(sites.xyz), manager.site_symmetry_table)
    table = crystal.pair_asu_table(mappings)
    table.add_pair_sym_table(manager.shell_sym_tables[0])
    for bond in bonds:
        table.add_pair(bond.i, bond.j, bond.operation)
    shells = coordination_sequences.shell_asu_tables(table, max_shell=3)
    manager.shell_sym_tables = [shell.extract_pair_sym_table() for shell in shells]
    manager.reset_internals()
