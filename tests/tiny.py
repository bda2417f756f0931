"""A four-residue crystal, small enough to write anew for every test of input and output."""

from dataclasses import dataclass, replace

import iotbx.pdb
import numpy as np
from cctbx import crystal
from cctbx.array_family import flex

CELL = (21.0, 20.0, 14.0, 90.0, 100.0, 90.0)
SYMMETRY = crystal.symmetry(CELL, "P 1 21 1")


@dataclass(frozen=True)
class Atom:
    chain: str
    number: int
    residue: str
    name: str
    xyz: tuple
    altloc: str = ""
    occupancy: float = 1.0
    b: float = 8.0
    element: str = ""
    insertion: str = ""
    hetero: bool = False
    anisou: tuple | None = None  # Å²

    def record(self, serial):
        element = self.element or self.name[0]
        name = self.name if len(element) == 2 or len(self.name) == 4 else f" {self.name}"
        label = (
            f"{serial:5d} {name:<4}{self.altloc:1}{self.residue:>3} {self.chain:1}"
            f"{self.number:4d}{self.insertion:1}"
        )
        x, y, z = self.xyz
        text = (
            f"{'HETATM' if self.hetero else 'ATOM':<6}{label}   {x:8.3f}{y:8.3f}{z:8.3f}"
            f"{self.occupancy:6.2f}{self.b:6.2f}{element:>12}  \n"
        )
        if self.anisou:
            tensor = "".join(f"{round(1e4 * u):7d}" for u in self.anisou)
            text += f"ANISOU{label} {tensor}{element:>8}  \n"
        return text


def attach(a, b, c, length, angle, torsion):
    """The point at ``length`` from c that makes the angle b-c-x and the torsion a-b-c-x."""
    a, b, c = map(np.array, (a, b, c))
    along = (c - b) / np.linalg.norm(c - b)
    normal = np.cross(b - a, along)
    normal /= np.linalg.norm(normal)
    angle, torsion = np.radians([angle, torsion])
    sideways = np.cos(torsion) * np.cross(normal, along) + np.sin(torsion) * normal
    return tuple(c + length * (np.sin(angle) * sideways - np.cos(angle) * along))


def peptide():
    """Ala-Ser-Cys-Ala with Ser OG in two conformers, a cysteine bonded to it, and a water."""
    atoms = []
    n, ca = (2.0, 5.0, 3.0), (3.2, 5.0, 3.83)
    c = attach((2.0, 6.0, 3.0), n, ca, 1.525, 111.0, 90)
    for number, residue in enumerate(["ALA", "SER", "CYS", "ALA"], start=1):
        cb = attach(c, n, ca, 1.53, 110.5, -122.5)
        sites = {"N": n, "CA": ca, "C": c, "O": attach(n, ca, c, 1.231, 120.5, -30), "CB": cb}
        following = attach(n, ca, c, 1.329, 116.2, 150)
        if residue == "CYS":
            sites["SG"] = attach(n, ca, cb, 1.81, 114.0, -65)
            partner = _cysteine(ca, cb, sites["SG"])
        if number == 4:
            sites["OXT"] = attach(n, ca, c, 1.25, 117.0, 150)
        atoms += [Atom("A", number, residue, name, xyz) for name, xyz in sites.items()]
        if residue == "SER":
            atoms += [
                Atom("A", 2, "SER", "OG", attach(n, ca, cb, 1.417, 111.0, chi), altloc, 0.5)
                for altloc, chi in (("A", 62), ("B", -60))
            ]
        next_ca = attach(ca, c, following, 1.458, 121.7, 180)
        n, ca, c = following, next_ca, attach(c, following, next_ca, 1.525, 111.0, -140)
    return [*atoms, *partner, water(1, (3.0, 9.0, 9.0))]


def _cysteine(ca, cb, sg):
    s = attach(ca, cb, sg, 2.03, 104.0, -60)
    beta = attach(cb, sg, s, 1.81, 104.0, -90)
    alpha = attach(sg, s, beta, 1.53, 114.0, 180)
    n = attach(s, beta, alpha, 1.458, 110.5, -65)
    c = attach(s, beta, alpha, 1.525, 110.0, 172)
    o, oxt = (attach(n, alpha, c, 1.25, 118.0, torsion) for torsion in (-30, 150))
    sites = {"N": n, "CA": alpha, "C": c, "O": o, "CB": beta, "SG": s, "OXT": oxt}
    return [Atom("B", 1, "CYS", name, xyz) for name, xyz in sites.items()]


def water(number, xyz, **more):
    return Atom("W", number, "HOH", "O", xyz, hetero=True, **more)


def find(atoms, number, name, altloc="", chain="A"):
    key = chain, number, name, altloc
    (atom,) = (a for a in atoms if (a.chain, a.number, a.name, a.altloc) == key)
    return atom


def edited(atoms, where, **changes):
    return [replace(atom, **changes) if where(atom) else atom for atom in atoms]


def pdb_text(atoms=None, symmetry=SYMMETRY, header=""):
    cryst1 = "" if symmetry is None else iotbx.pdb.format_cryst1_record(symmetry) + "\n"
    records = [atom.record(serial) for serial, atom in enumerate(atoms or peptide(), start=1)]
    return header + cryst1 + "".join(records) + "END\n"


def structure_factors(atoms=None, symmetry=SYMMETRY, d_min=1.3, table="n_gaussian"):
    source = iotbx.pdb.input(source_info=None, lines=pdb_text(atoms, symmetry))
    structure = source.xray_structure_simple()
    structure.scattering_type_registry(table=table)
    return structure.structure_factors(d_min=d_min, algorithm="direct").f_calc()


def with_noise(amplitudes, seed=0):
    exact = amplitudes.data().as_numpy_array()
    sigmas = 0.02 * exact + 0.01 * exact.mean()
    noisy = np.abs(exact + sigmas * np.random.default_rng(seed).normal(size=len(exact)))
    array = amplitudes.customized_copy(data=flex.double(noisy), sigmas=flex.double(sigmas))
    return array.set_observation_type_xray_amplitude()


def amplitudes(*args, **kwargs):
    return with_noise(abs(structure_factors(*args, **kwargs)))


def flags(reflections, sets=10):
    """Integers from 0 to ``sets`` - 1, as CCP4 assigns them."""
    numbers = np.random.default_rng(1).integers(sets, size=reflections.size())
    return reflections.array(flex.int(numbers.astype(np.int32)))


def write_mtz(path, **arrays):
    """Each keyword is a column label, with _ for -."""
    (label, first), *others = ((k.replace("_", "-"), v) for k, v in arrays.items())
    dataset = first.as_mtz_dataset(label)
    for label, array in others:
        dataset.add_miller_array(array, label)
    dataset.mtz_object().write(str(path))
