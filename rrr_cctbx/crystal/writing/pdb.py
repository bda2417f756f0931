"""A model in the PDB format."""

from collections.abc import Sequence
from typing import Any

import iotbx.pdb
import mmtbx.model
from cctbx import sgtbx

from rrr_cctbx.crystal.writing.connections import Atom, Connection, symmetry_code
from rrr_cctbx.crystal.writing.header import Header

# Records that refinement leaves true, before and after the remarks.
_TITLE = ("HEADER", "TITLE ", "COMPND", "SOURCE", "KEYWDS", "EXPDTA", "AUTHOR")
_SEQUENCE = ("DBREF", "SEQADV", "SEQRES", "MODRES", "HETNAM", "HETSYN", "HELIX ", "SHEET ")


def pdb_text(
    model: mmtbx.model.manager, links: Sequence[Connection], header: Header, source: Any
) -> str:
    """``source`` is the parsed input file, whose title and sequence records carry over."""
    symmetry = model.crystal_symmetry()
    group = symmetry.space_group()
    lines = _kept(source, _TITLE) + _remark_3(header)
    if any(not link.operation.is_unit_mx() for link in links):
        lines += _remark_290(group)
    lines += _kept(source, _SEQUENCE) + _link_records(links, group)
    atoms = model.get_hierarchy().as_pdb_string(
        crystal_symmetry=symmetry,
        atoms_reset_serial_first_value=1,
        sigatm=False,
        siguij=False,
        output_break_records=False,
        append_end=True,
    )
    return "".join(f"{line.rstrip()}\n" for line in lines) + atoms


def _kept(source: Any, records: tuple[str, ...]) -> list[str]:
    if not isinstance(source, iotbx.pdb.ext.input):
        return []
    sections = (
        source.title_section(),
        source.primary_structure_section(),
        source.heterogen_section(),
        source.secondary_structure_section(),
    )
    return [line for section in sections for line in section if line.startswith(records)]


def _remark_3(header: Header) -> list[str]:
    final = header.statistics
    lines = [
        "",
        "REFINEMENT.",
        f"  PROGRAM     : {header.program} {header.version}",
        f"  PROTOCOL    : {header.protocol}",
        "",
        " DATA USED IN REFINEMENT.",
        f"  RESOLUTION RANGE HIGH (ANGSTROMS) : {header.d_min:.2f}",
        f"  RESOLUTION RANGE LOW  (ANGSTROMS) : {header.d_max:.2f}",
        f"  NUMBER OF REFLECTIONS             : {header.reflections}",
        "",
        " FIT TO DATA USED IN REFINEMENT.",
        f"  R VALUE            (WORKING SET) : {final.r_work:.4f}",
        f"  FREE R VALUE                     : {final.r_free:.4f}",
        f"  FREE R VALUE TEST SET SIZE   (%) : {header.free_percent:.2f}",
        f"  FREE R VALUE TEST SET COUNT      : {header.free_reflections}",
        "",
        " RMS DEVIATIONS FROM IDEAL VALUES.",
        f"  BOND LENGTHS                 (A) : {final.bond_rmsd:.4f}",
        f"  BOND ANGLES            (DEGREES) : {final.angle_rmsd:.2f}",
    ]
    if header.twin_law:
        lines += [
            "",
            " TWINNING INFORMATION.",
            f"  FRACTION: {final.twin_fraction:.3f}",
            f"  OPERATOR: {header.twin_law}",
        ]
    return [f"REMARK   3 {line}" for line in lines]


def _remark_290(group: sgtbx.space_group) -> list[str]:
    """The operators that the links' symmetry codes refer to."""
    lines = ["", "     SYMOP   SYMMETRY", "    NNNMMM   OPERATOR"]
    for number, operation in enumerate(group.all_ops(), start=1):
        lines.append(f"    {number:3d}555   {operation.as_xyz().upper()}")
    return [f"REMARK 290 {line}" for line in lines]


def _link_records(links: Sequence[Connection], group: sgtbx.space_group) -> list[str]:
    """SSBOND has no altloc, so one record stands for all conformers of a disulfide."""
    disulfides: dict[tuple[str, str, str], float] = {}
    others = []
    for link in links:
        code = symmetry_code(link.operation, group).replace("_", "").strip("?")
        if link.kind == "disulf":
            key = _residue(link.first), _residue(link.second), code
            disulfides.setdefault(key, link.distance)
        else:
            pair = f"{_atom(link.first)}{'':15}{_atom(link.second)}"
            others.append(f"LINK{'':8}{pair}    1555 {code:>6} {link.distance:5.2f}")
    return [
        f"SSBOND {number:3d} {first}   {second}{'':23}  1555 {code:>6} {distance:5.2f}"
        for number, ((first, second, code), distance) in enumerate(disulfides.items(), start=1)
    ] + others


def _residue(atom: Atom) -> str:
    labels = atom.fetch_labels()
    return f"{labels.resname:>3}{labels.chain_id:>2} {labels.resseq:>4}{labels.icode:1}"


def _atom(atom: Atom) -> str:
    labels = atom.fetch_labels()
    residue = f"{labels.resname:>3}{labels.chain_id:>2}{labels.resseq:>4}{labels.icode:1}"
    return f"{labels.name:<4}{labels.altloc:1}{residue}"
