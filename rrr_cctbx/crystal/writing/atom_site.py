"""The atom_site and entity tables of an mmCIF file.

cctbx's own take half a second whatever the model's size, and leave the entities out.
"""

import itertools
import string
from collections.abc import Iterator, Sequence

import iotbx.cif
import iotbx.pdb
import iotbx.pdb.hierarchy
from cctbx.array_family import flex

_ITEMS = (
    "group_PDB id type_symbol label_atom_id label_alt_id label_comp_id label_asym_id "
    "label_entity_id label_seq_id pdbx_PDB_ins_code Cartn_x Cartn_y Cartn_z occupancy "
    "B_iso_or_equiv pdbx_formal_charge auth_seq_id auth_asym_id pdbx_PDB_model_num"
)
_TENSOR = "id type_symbol U[1][1] U[2][2] U[3][3] U[1][2] U[1][3] U[2][3]"
_JUNCTIONS = (("C", "N"), ("O3'", "P"))
_BONDED = 2.0  # Å


def loop(
    category: str, items: Sequence[str], rows: Sequence[Sequence[str]]
) -> iotbx.cif.model.loop:
    table = iotbx.cif.model.loop()
    for item, column in zip(items, zip(*rows, strict=True), strict=True):
        table.add_column(f"{category}.{item}", flex.std_string(list(column)))
    return table


def atom_tables(hierarchy: iotbx.pdb.hierarchy.root) -> iotbx.cif.model.block:
    """The rows of atom_site are in the order of the hierarchy's atoms."""
    sites: list[list[str]] = []
    tensors, molecules = [], []
    entities: dict[tuple[str, ...], str] = {}
    for label, (kind, residues) in zip(_labels(), _molecules(hierarchy), strict=False):
        names = [residue.atom_groups()[0].resname for residue in residues]
        key = (kind, *(names if kind == "polymer" else names[:1]))
        entity = entities.setdefault(key, str(len(entities) + 1))
        molecules.append([label, entity])
        for number, residue in enumerate(residues, start=1):
            place = [label, entity, str(number) if kind == "polymer" else "."]
            for atom in residue.atoms():
                serial = str(len(sites) + 1)
                sites.append(_site(atom, serial, place))
                if atom.uij_is_defined():
                    tensors.append([serial, atom.element.strip(), *(f"{u:.4f}" for u in atom.uij)])
    block = iotbx.cif.model.block()
    block.add_loop(loop("_entity", ["id", "type"], [[n, key[0]] for key, n in entities.items()]))
    block.add_loop(loop("_struct_asym", ["id", "entity_id"], molecules))
    block.add_loop(loop("_atom_site", _ITEMS.split(), sites))
    if tensors:
        block.add_loop(loop("_atom_site_anisotrop", _TENSOR.split(), tensors))
    return block


def _site(atom: iotbx.pdb.hierarchy.atom, serial: str, place: list[str]) -> list[str]:
    group = atom.parent()
    residue = group.parent()
    return [
        "HETATM" if atom.hetero else "ATOM",
        serial,
        atom.element.strip(),
        atom.name.strip(),
        group.altloc.strip() or ".",
        group.resname.strip(),
        *place,
        residue.icode.strip() or "?",
        *(f"{x:.3f}" for x in atom.xyz),
        f"{atom.occ:.2f}",
        f"{atom.b:.2f}",
        str(atom.charge_as_int() or "?"),
        str(residue.resseq_as_int()),
        residue.parent().id.strip() or atom.segid.strip(),
        "1",
    ]


def _molecules(hierarchy: iotbx.pdb.hierarchy.root) -> Iterator[tuple[str, list]]:
    """Each stretch of polymer, each ligand, and each run of waters."""
    for chain in hierarchy.chains():
        residues = chain.residue_groups()
        kinds = [_kind(residue) for residue in residues]
        for i in range(len(residues) - 1):
            if "non-polymer" in kinds[i : i + 2] and _joined(*residues[i : i + 2]):
                kinds[i : i + 2] = "polymer", "polymer"
        for kind, run in itertools.groupby(zip(kinds, residues, strict=True), lambda pair: pair[0]):
            members = [residue for _, residue in run]
            parts = [[member] for member in members] if kind == "non-polymer" else [members]
            yield from ((kind, part) for part in parts)


def _kind(residue: iotbx.pdb.hierarchy.residue_group) -> str:
    family = iotbx.pdb.common_residue_names_get_class(residue.atom_groups()[0].resname)
    if family == "common_water":
        return "water"
    return "polymer" if "amino_acid" in family or "rna_dna" in family else "non-polymer"


def _joined(
    first: iotbx.pdb.hierarchy.residue_group, second: iotbx.pdb.hierarchy.residue_group
) -> bool:
    return any(
        (a.name.strip(), b.name.strip()) in _JUNCTIONS and a.distance(b) < _BONDED
        for a, b in itertools.product(first.atoms(), second.atoms())
    )


def _labels() -> Iterator[str]:
    for length in itertools.count(1):
        yield from map("".join, itertools.product(string.ascii_uppercase, repeat=length))
