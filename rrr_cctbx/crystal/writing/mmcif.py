"""A model in the PDBx/mmCIF format."""

import io
from collections.abc import Sequence

import iotbx.cif
import iotbx.pdb.hierarchy
from cctbx import crystal

from rrr_cctbx.crystal.writing.atom_site import atom_tables, loop
from rrr_cctbx.crystal.writing.connections import Connection, symmetry_code
from rrr_cctbx.crystal.writing.header import Header

_ENTRY = "rrr_cctbx"
_METHODS = {"electron": "ELECTRON CRYSTALLOGRAPHY", "neutron": "NEUTRON DIFFRACTION"}
# Each item of a struct_conn partner, and the atom_site item that it repeats.
_PARTNER = {
    "ptnr{}_label_asym_id": "label_asym_id",
    "ptnr{}_label_comp_id": "label_comp_id",
    "ptnr{}_label_seq_id": "label_seq_id",
    "ptnr{}_label_atom_id": "label_atom_id",
    "pdbx_ptnr{}_label_alt_id": "label_alt_id",
    "pdbx_ptnr{}_PDB_ins_code": "pdbx_PDB_ins_code",
    "ptnr{}_auth_asym_id": "auth_asym_id",
    "ptnr{}_auth_comp_id": "label_comp_id",
    "ptnr{}_auth_seq_id": "auth_seq_id",
}


def mmcif_text(
    hierarchy: iotbx.pdb.hierarchy.root,
    symmetry: crystal.symmetry,
    links: Sequence[Connection] = (),
    header: Header | None = None,
) -> str:
    atoms = atom_tables(hierarchy)
    block = iotbx.cif.model.block()
    block["_entry.id"] = _ENTRY
    block.update(symmetry.as_cif_block(format="mmcif"))
    if header is not None:
        _describe(block, header)
    if links:
        block.add_loop(_struct_conn(links, atoms, symmetry))
    block.update(atoms)
    out = io.StringIO()
    iotbx.cif.model.cif({_ENTRY: block}).show(out=out, indent="", align_columns=False)
    return out.getvalue()


def _describe(block: iotbx.cif.model.block, header: Header) -> None:
    method = _METHODS.get(header.scattering_table, "X-RAY DIFFRACTION")
    final = header.statistics
    items = {
        "_exptl.entry_id": _ENTRY,
        "_exptl.method": method,
        "_software.pdbx_ordinal": 1,
        "_software.name": header.program,
        "_software.version": header.version,
        "_software.classification": "refinement",
        "_refine.entry_id": _ENTRY,
        "_refine.pdbx_refine_id": method,
        "_refine.details": f"protocol={header.protocol}",
        "_refine.ls_d_res_high": f"{header.d_min:.2f}",
        "_refine.ls_d_res_low": f"{header.d_max:.2f}",
        "_refine.ls_number_reflns_obs": header.reflections,
        "_refine.ls_number_reflns_R_free": header.free_reflections,
        "_refine.ls_percent_reflns_R_free": f"{header.free_percent:.2f}",
        "_refine.ls_R_factor_R_work": f"{final.r_work:.4f}",
        "_refine.ls_R_factor_R_free": f"{final.r_free:.4f}",
    }
    for name, value in items.items():
        block[name] = str(value)
    deviations = [
        [method, "f_bond_d", f"{final.bond_rmsd:.4f}"],
        [method, "f_angle_d", f"{final.angle_rmsd:.2f}"],
    ]
    block.add_loop(loop("_refine_ls_restr", ["pdbx_refine_id", "type", "dev_ideal"], deviations))
    if header.twin_law:
        fraction = final.twin_fraction or 0.0
        domains = [
            ["1", "1", "1", "h,k,l", f"{1 - fraction:.3f}"],
            ["2", "1", "1", header.twin_law, f"{fraction:.3f}"],
        ]
        names = ["domain_id", "crystal_id", "diffrn_id", "operator", "fraction"]
        block.add_loop(loop("_pdbx_reflns_twin", names, domains))


def _struct_conn(
    links: Sequence[Connection], atoms: iotbx.cif.model.block, symmetry: crystal.symmetry
) -> iotbx.cif.model.loop:
    partners = [item.format(n) for n in (1, 2) for item in _PARTNER]
    rest = ["ptnr1_symmetry", "ptnr2_symmetry", "pdbx_dist_value"]
    columns = [atoms[f"_atom_site.{item}"] for item in _PARTNER.values()]
    rows = [
        [
            f"{link.kind}{number}",
            link.kind,
            *(column[atom.i_seq] for atom in (link.first, link.second) for column in columns),
            "1_555",
            symmetry_code(link.operation, symmetry.space_group()),
            f"{link.distance:.3f}",
        ]
        for number, link in enumerate(links, start=1)
    ]
    return loop("_struct_conn", ["id", "conn_type_id", *partners, *rest], rows)
