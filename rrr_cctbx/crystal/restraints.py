"""Turn a hierarchy into a model with geometry restraints, leaving its atoms as they are."""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import iotbx.pdb
import mmtbx.model
from cctbx import crystal
from libtbx.utils import Sorry, null_out

from rrr_cctbx.crystal.bonding import AtomId, Sites
from rrr_cctbx.crystal.restraining.held import InputGeometry
from rrr_cctbx.crystal.restraining.interpretation import Interpretation
from rrr_cctbx.crystal.restraining.library import Library
from rrr_cctbx.crystal.restraining.restraint_settings import interpretation_phil, working_settings
from rrr_cctbx.crystal.restraining.stated_links import StatedLinks, read_links

__all__ = ["Restrainer", "interpretation_phil"]

_BACKBONE_BONDS = (("N", "CA"), ("CA", "C"), ("C", "O"))
_LONGEST_BACKBONE_BOND = 1.9  # Å
_LISTED = 8  # atoms named in one message


def _quiet(message: str) -> None:
    """Drop a message."""


class Restrainer:
    """Builds restraints for any hierarchy of one crystal, with one library and one set of rules.

    ``cif_objects`` are (file name, ``iotbx.cif.model.cif``) pairs. ``params`` is any extract that
    holds the two scopes of `interpretation_phil`. ``links`` is the object that ``iotbx.pdb.input``
    returned for the model's PDB or mmCIF file: its LINK, SSBOND or struct_conn records are bonded.
    ``say`` and ``warn`` get each message once, however many hierarchies follow.
    """

    def __init__(
        self,
        symmetry: crystal.symmetry,
        cif_objects: Iterable[tuple[str, Any]] = (),
        params: Any = None,
        neutron: bool = False,
        links: Any = None,
        say: Callable[[str], None] = _quiet,
        warn: Callable[[str], None] = _quiet,
    ) -> None:
        self.symmetry = symmetry
        self._params = working_settings(params or interpretation_phil().extract(), neutron, warn)
        self.neutron: bool = self._params.pdb_interpretation.use_neutron_distances
        self._library = Library(cif_objects, self.neutron)
        self.source: str = self._library.source
        self._say, self._warn = functools.cache(say), functools.cache(warn)
        say(f"Restraints: {self.source}")
        self._held = InputGeometry()
        self._links = StatedLinks(read_links(links), self._held, self._warn)
        self._described: dict[str, bool] = {}

    def __call__(self, hierarchy: iotbx.pdb.hierarchy.root) -> mmtbx.model.manager:
        """A processed model of a copy of ``hierarchy``, with the same atoms in the same order."""
        working = hierarchy.deep_copy()
        self._look_up_residues(working)
        reading = Interpretation(working, self.symmetry, self._library, self._params)
        if working.atoms_size() != hierarchy.atoms_size():
            raise Sorry(
                "Some residue occurs twice in the model under one chain, number and name. "
                "Renumber it, or put its atoms together."
            )
        loose = reading.undescribed()
        _require_elements(reading.sites, loose)
        if loose:
            self._report(reading.sites, loose)
            reading.add(self._held.restrain(reading.sites, loose, reading.bonds()))
        reading.type_by_element(loose)
        if problem := reading.all_chain_proxies.fatal_problems_message():
            raise Sorry(problem)
        self._params.pdb_interpretation.restraints_library.mcl = self._wants_mcl(reading.sites)
        with contextlib.redirect_stdout(null_out()):  # some of cctbx's libraries ignore its log
            model = reading.model()
        geometry = model.get_restraints_manager().geometry
        self._links.add_to(geometry, reading.sites, reading.automatic_links())
        return model

    def _wants_mcl(self, sites: Sites) -> bool:
        """cctbx's coordination library is slow to find that there is no zinc or iron."""
        return self._params.use_mcl and not {"ZN", "FE"}.isdisjoint(sites.elements)

    def _look_up_residues(self, hierarchy: iotbx.pdb.hierarchy.root) -> None:
        """Note which residues are described, and let the other amino acids join their chains."""
        for group in hierarchy.atom_groups():
            name = group.resname.strip()
            if name not in self._described:
                atoms = {atom.name.strip(): atom for atom in group.parent().atoms()}
                self._described[name] = self._library.knows(name, list(atoms))
                if not self._described[name] and _is_amino_acid(group.parent()):
                    self._library.adopt_backbone(name)

    def _report(self, sites: Sites, loose: list[int]) -> None:
        atoms = dict.fromkeys(sites.ids[i] for i in loose)
        sizes = Counter(atom[:3] for atom in sites.copies)
        ligands = {a.residue for a in atoms if not self._described[a.residue] and sizes[a[:3]] > 1}
        for name in sorted(ligands):
            self._warn(
                f"{name} has no restraints, so it is held to its input geometry. To supply them, "
                "add its restraint CIF (from eLBOW, AceDRG or Grade) to the input files."
            )
        if strays := [atom for atom in atoms if self._described[atom.residue]]:
            self._warn(
                f"The restraints of their residues do not have these atoms, so they are held to "
                f"their input geometry: {_listing(strays)}. Check their names, or add a restraint "
                "CIF to the input files."
            )
        if lone := {a.residue for a in atoms if not self._described[a.residue]} - ligands:
            self._say(f"Single atoms, restrained by their contacts: {', '.join(sorted(lone))}")


def _is_amino_acid(residue: iotbx.pdb.hierarchy.residue_group) -> bool:
    atoms = {atom.name.strip(): atom for atom in residue.conformers()[0].atoms()}
    return all(
        a in atoms and b in atoms and atoms[a].distance(atoms[b]) < _LONGEST_BACKBONE_BOND
        for a, b in _BACKBONE_BONDS
    )


def _require_elements(sites: Sites, loose: list[int]) -> None:
    if nameless := [sites.ids[i] for i in loose if not sites.elements[i]]:
        raise Sorry(
            f"These atoms have neither restraints nor an element: {_listing(nameless)}. "
            "Fill in the element column, or add a restraint CIF to the input files."
        )


def _listing(atoms: list[AtomId]) -> str:
    more = f" and {len(atoms) - _LISTED} more" if len(atoms) > _LISTED else ""
    return ", ".join(map(str, atoms[:_LISTED])) + more
