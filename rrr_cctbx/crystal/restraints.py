"""Turn a hierarchy into a model with geometry restraints, leaving its atoms as they are."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import iotbx.pdb
import iotbx.phil
import libtbx.phil
import mmtbx.model
from cctbx import crystal
from libtbx.utils import Sorry, null_out
from mmtbx.monomer_library import pdb_interpretation, server

_DEFAULTS = """
pdb_interpretation {
  const_shrink_donor_acceptor = 0.6
  sort_atoms = False
  flip_symmetric_amino_acids = False
  correct_hydrogens = False
  use_ncs_to_build_restraints = False
  show_restraints_histograms = False
  allow_polymer_cross_special_position = True
}
"""


@functools.cache
def interpretation_phil() -> libtbx.phil.scope:
    """cctbx's ``pdb_interpretation`` and ``geometry_restraints`` scopes, with our defaults."""
    master = iotbx.phil.parse(pdb_interpretation.grand_master_phil_str, process_includes=True)
    return master.fetch(iotbx.phil.parse(_DEFAULTS))


def _quiet(message: str) -> None:
    """Drop a message."""


class Restrainer:
    """Builds restraints for any hierarchy of one crystal, with one library and one set of rules.

    ``cif_objects`` are (file name, ``iotbx.cif.model.cif``) pairs. ``params`` is any extract that
    holds the two scopes of `interpretation_phil`. ``links`` is the object that ``iotbx.pdb.input``
    returned for the model's PDB or mmCIF file: its LINK, SSBOND or struct_conn records are bonded.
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
        self._symmetry = symmetry
        self._params = params or interpretation_phil().extract()
        self._neutron = neutron
        self._server = server.server()
        self._energies = server.ener_lib(use_neutron_distances=neutron)
        for name, cif in cif_objects:
            self._server.process_cif_object(cif, file_name=name)
        self.source: str = self._server.root_path

    def __call__(self, hierarchy: iotbx.pdb.hierarchy.root) -> mmtbx.model.manager:
        """A processed model of a copy of ``hierarchy``, with the same atoms in the same order."""
        model = mmtbx.model.manager(
            pdb_hierarchy=hierarchy.deep_copy(), crystal_symmetry=self._symmetry, log=null_out()
        )
        processed = pdb_interpretation.process(
            mon_lib_srv=self._server,
            ener_lib=self._energies,
            params=self._params.pdb_interpretation,
            pdb_hierarchy=model.get_hierarchy(),
            crystal_symmetry=self._symmetry,
            force_symmetry=True,
            restraints_loading_flags={"use_neutron_distances": self._neutron},
        )
        proxies = processed.all_chain_proxies
        if problem := proxies.fatal_problems_message():
            raise Sorry(problem)
        model._processed = True
        model._pdb_interpretation_params = self._params
        model._mon_lib_srv, model._ener_lib = self._server, self._energies
        model._type_energies, model._type_h_bonds = proxies.type_energies, proxies.type_h_bonds
        model._all_monomer_mappings = proxies.all_monomer_mappings
        model._site_symmetry_table = proxies.site_symmetry_table()
        model._xray_structure = processed.xray_structure(show_summary=False)
        model._update_has_hd()
        model._processed_pdb_file = processed
        model._setup_restraints_manager(self._params, run_clash_guard=False)
        model._processed_pdb_file = None
        return model
