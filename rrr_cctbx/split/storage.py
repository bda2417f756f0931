"""A hierarchy as nested lists, at full precision, for checkpoints."""

import iotbx.pdb.hierarchy as pdb

_FIELDS = "name", "element", "charge", "segid", "hetero", "xyz", "b", "occ", "uij"


def as_lists(hierarchy: pdb.root) -> list:
    def atoms(part: pdb.atom_group) -> list:
        return [[getattr(atom, field) for field in _FIELDS] for atom in part.atoms()]

    def residue(group: pdb.residue_group) -> list:
        parts = [[part.altloc, part.resname, atoms(part)] for part in group.atom_groups()]
        return [group.resseq, group.icode, group.link_to_previous, parts]

    return [[chain.id, list(map(residue, chain.residue_groups()))] for chain in hierarchy.chains()]


def from_lists(chains: list) -> pdb.root:
    root, model = pdb.root(), pdb.model()
    root.append_model(model)
    for name, residues in chains:
        model.append_chain(chain := pdb.chain(id=name))
        for resseq, icode, linked, parts in residues:
            chain.append_residue_group(group := pdb.residue_group(resseq, icode, linked))
            for altloc, resname, atoms in parts:
                group.append_atom_group(part := pdb.atom_group(altloc, resname))
                for values in atoms:
                    part.append_atom(atom := pdb.atom())
                    for field, value in zip(_FIELDS, values, strict=True):
                        setattr(atom, field, tuple(value) if isinstance(value, list) else value)
    return root
