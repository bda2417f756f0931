"""Where restraints come from: the user's CIFs, an installed library, the built-in dictionary."""

import collections
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mmtbx.monomer_library import cif_types, server

from rrr_cctbx.crystal import dictionary
from rrr_cctbx.crystal.dictionary.atom_types import ATOM_TYPES, element_type
from rrr_cctbx.crystal.dictionary.entries import SOURCE, energy_entry
from rrr_cctbx.crystal.restraining import monomers

# cctbx asks for the deoxynucleotides under older names.
_PDB_NAMES = {"AD": "DA", "CD": "DC", "GD": "DG", "TD": "DT"}


class Energies(server.ener_lib):
    """The energy types of a library in cctbx's form, if there is one, and the built-in ones."""

    def __init__(self, installed: bool, neutron: bool) -> None:
        self.lib_synonym: dict[str, str] = {}
        self.lib_atom: dict[str, cif_types.energy_lib_atom] = {}
        self.lib_vdw: list[cif_types.energy_lib_vdw] = []
        self.source_infos: list[str] = []
        self._neutron = neutron
        if installed:
            super().__init__(use_neutron_distances=neutron)
        for name, kind in ATOM_TYPES.items():
            self.lib_atom.setdefault(name, energy_entry(name, kind, neutron))

    def type_of(self, element: str) -> str:
        """The name of a type, sure to be defined, for an atom known only by its element."""
        name, kind = element_type(element.strip().upper())
        self.lib_atom.setdefault(name, energy_entry(name, kind, self._neutron))
        return name


class Library(server.server):
    """cctbx's monomer server, with the built-in dictionary behind whatever else it finds.

    An installed library is found as cctbx finds it. Phenix's supplies everything. CCP4's supplies
    the residues alone, since its links and energy types are written for another program.
    """

    def __init__(self, cif_objects: Iterable[tuple[str, Any]] = (), neutron: bool = False) -> None:
        index = server.find_mon_lib_file(relative_path_components=["list", "mon_lib_list.cif"])
        complete = index is not None and b"NH2NOTPRO" in Path(index).read_bytes()
        self.energies = Energies(complete, neutron)
        if complete:
            super().__init__()
        else:
            self._start_empty(str(Path(index).parents[1]) if index else SOURCE)
        for name, link in dictionary.links().items():
            self.link_link_id_dict.setdefault(name, link)
        for name, modification in dictionary.modifications().items():
            self.mod_mod_id_dict.setdefault(name, modification)
        sources = []
        for file_name, cif in cif_objects:
            self.process_cif_object(cif, file_name=file_name)
            self.energies.process_cif_object(cif, file_name=file_name)
            sources.append(Path(file_name).name)
        if index is not None:
            sources.append(f"the monomer library in {self.root_path}")
        self.source = ", then ".join([*sources, f"the {SOURCE}"])

    def _start_empty(self, root: str) -> None:
        self.root_path = self.geostd_path = root
        self.deriv_list_dict: dict = {}
        self.comp_synonym_list_dict: dict = {}
        self.comp_synonym_atom_list_dict: dict = collections.defaultdict(dict)
        self.comp_comp_id_dict: dict[str, monomers.Entry] = {}
        self.comp_comp_id_mod_dict: dict = {}
        self.link_link_id_list: list = []
        self.link_link_id_dict: dict = {}
        self.mod_mod_id_list: list = []
        self.mod_mod_id_dict: dict = {}

    def convert_comp_list(self, source_info: str, cif_object: Any, cache: bool = True) -> None:
        """cctbx's hook for the residues of each file that it reads."""
        for entry in server.convert_comp_list(source_info, cif_object) if cache else ():
            if monomers.is_acedrg(entry):
                monomers.adapt_acedrg(entry)
            entry.normalize_atom_ids_in_place()
            self._keep(entry)

    def _keep(self, entry: monomers.Entry) -> None:
        monomers.merge_torsions(entry)
        monomers.allow_either_naming(entry)
        for atom in entry.atom_list:
            if atom.type_energy not in self.energies.lib_atom:
                atom.type_energy = self.energies.type_of(atom.type_symbol)
        self.comp_comp_id_dict[entry.chem_comp.id.strip().upper()] = entry

    def get_comp_comp_id_direct(self, comp_id: str, **options: Any) -> monomers.Entry | None:
        """A residue's entry from the first source that has it."""
        name = comp_id.strip().upper()
        if name in _PDB_NAMES:  # CD is cadmium in some libraries and deoxycytidine in others
            found = super().get_comp_comp_id_direct(name, **options)
            if found is not None and found.is_rna_dna():
                return found
            name = _PDB_NAMES[name]
        found = super().get_comp_comp_id_direct(name, **options)
        if found is None and (found := dictionary.residue(name)):
            monomers.use_cctbx_names(found)
            self._keep(found)
        return found

    def knows(self, name: str, atom_names: list[str]) -> bool:
        """Whether some source describes the residue."""
        return self.get_comp_comp_id_and_atom_name_interpretation(name, atom_names)[0] is not None

    def adopt_backbone(self, name: str) -> None:
        """Treat an undescribed residue as an amino acid, so that it joins its chain."""
        self._keep(dictionary.backbone(name))
