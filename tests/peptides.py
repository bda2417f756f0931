"""Small models for the restraint tests, and plain views of their restraints."""

import iotbx.pdb
import numpy as np
from cctbx import crystal
from cctbx.array_family import flex

from benchmarks.generator import side_chains
from benchmarks.generator.molecule import Residue, as_hierarchy
from rrr_cctbx.crystal.placement import by_torsion
from rrr_cctbx.crystal.restraints import Restrainer

ROOMY = crystal.symmetry((90, 80, 70, 90, 90, 90), "P1")


def residues(sequence):
    """An extended chain of ideal geometry, with no hydrogens."""
    previous, n, ca = np.array([0.0, 1.2, 0.0]), np.array([0.6, 0.0, 0.0]), np.array([2.058, 0, 0])
    for number, name in enumerate(sequence.split(), 1):
        c = by_torsion(previous, n, ca, 1.525, 111.2, -70)
        bare = Residue(
            0, number, "GLY", np.array([n, ca, c, by_torsion(n, ca, c, 1.231, 120.8, -35)])
        )
        if name != "GLY":
            bare = bare.with_side_chain(name, bare.placed(side_chains.rotamers(name)[0]))
        yield bare
        following = by_torsion(n, ca, c, 1.329, 116.2, 145)
        previous, n, ca = c, following, by_torsion(ca, c, following, 1.458, 121.7, 180)


def peptide(sequence):
    return as_hierarchy([[residue] for residue in residues(sequence)])


def atom(hierarchy, number, name, altloc=""):
    (found,) = (
        a
        for a in hierarchy.atoms()
        if (a.parent().parent().resseq_as_int(), a.name.strip(), a.parent().altloc)
        == (number, name, altloc)
    )
    return found


def site(hierarchy, number, name, altloc=""):
    return np.array(atom(hierarchy, number, name, altloc).xyz)


def record(name, residue, number, xyz, element=None, altloc="", kind="HETATM"):
    element = element or name[0]
    name = name if len(name) == 4 or len(element) == 2 else f" {name}"
    x, y, z = xyz
    return (
        f"{kind:<6}    1 {name:<4}{altloc:1}{residue:>3} A{number:4d}    {x:8.3f}{y:8.3f}{z:8.3f}"
        f"{0.5 if altloc else 1:6.2f} 10.00{element:>12}\n"
    )


def link(first, second, codes="  1555   1555"):
    """A LINK record between two (name, residue, number)."""
    a, b = (f"{name:^4} {residue:>3} A{number:4d} " for name, residue, number in (first, second))
    return f"LINK        {a}{'':15}{b}  {codes}\n"


def text(hierarchy):
    return "".join(a.format_atom_record() + "\n" for a in hierarchy.atoms())


def parse(pdb):
    return iotbx.pdb.input(source_info=None, lines=flex.split_lines(pdb))


class Restrained:
    """A model's restraints by atom labels such as "2 CA" or "2 CA B", and the warnings given."""

    def __init__(self, model, symmetry=ROOMY, **options):
        self.warnings = []
        if isinstance(model, str):
            options["links"] = parse(model)
            model = parse(model).construct_hierarchy(sort_atoms=False)
        self.hierarchy = model
        self.restrainer = Restrainer(symmetry, warn=self.warnings.append, **options)
        self.restrain(model)

    def restrain(self, hierarchy):
        self.model = self.restrainer(hierarchy)
        self.geometry = geometry = self.model.get_restraints_manager().geometry
        self.labels = [
            f"{a.resseq_as_int()} {a.name.strip()} {a.altloc}".strip()
            for a in self.model.get_hierarchy().atoms_with_labels()
        ]
        self.bonds, self.operations = {}, {}
        for pair in geometry.shell_sym_tables[0].iterator():
            key = frozenset(self.named(pair.i_seqs()))
            self.bonds[key] = geometry.bond_params_table.lookup(*pair.i_seqs())
            self.operations[key] = str(pair.rt_mx_ji)
        self.angles = self._both_ways(geometry.angle_proxies)
        self.torsions = self._both_ways(geometry.dihedral_proxies)
        self.chirals = {self.labels[p.i_seqs[0]]: p for p in geometry.chirality_proxies}
        self.planes = [set(self.named(p.i_seqs)) for p in geometry.planarity_proxies]
        return self

    def named(self, indices):
        return tuple(self.labels[i] for i in indices)

    def _both_ways(self, proxies):
        return {self.named(p.i_seqs)[::way]: p for p in proxies for way in (1, -1)}

    def bond(self, first, second):
        return self.bonds.get(frozenset((first, second)))

    def contacts(self):
        """Each contact's distance at which repulsion starts."""
        proxies = self.geometry.pair_proxies(self.model.get_sites_cart()).nonbonded_proxies
        pairs = [(p.i_seqs, p.vdw_distance) for p in proxies.simple]
        pairs += [((p.i_seq, p.j_seq), p.vdw_distance) for p in proxies.asu]
        return {frozenset(self.named(indices)): distance for indices, distance in pairs}

    def statistics(self, hydrogens=True):
        return self.model.geometry_statistics(use_hydrogens=hydrogens)
