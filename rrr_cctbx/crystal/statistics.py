"""How good a model is, as cctbx measures it."""

from dataclasses import dataclass
from typing import Any

import mmtbx.f_model
import mmtbx.model
import numpy as np
from cctbx import geometry_restraints

_CLASH = 0.4  # Å
_COVALENT = 0  # cctbx's origin of the restraints that come from the library


@dataclass(frozen=True)
class Statistics:
    """Bond and angle deviations leave hydrogens out; clashes count them."""

    r_work: float
    r_free: float
    twin_fraction: float | None
    bond_rmsd: float  # Å
    angle_rmsd: float  # degrees
    clashes: int  # non-bonded pairs at least 0.4 Å closer than the restraints allow
    atoms: int


def measure(model: mmtbx.model.manager, fmodel: mmtbx.f_model.manager) -> Statistics:
    manager = model.get_restraints_manager().geometry
    sites = model.get_hierarchy().atoms().extract_xyz()
    hydrogens = set(model.get_xray_structure().hd_selection().iselection())
    pairs = manager.pair_proxies(sites_cart=sites)

    def rmsd(proxies: Any) -> float:
        deltas = [
            delta
            for proxy, delta in zip(proxies, proxies.deltas(sites), strict=True)
            if proxy.origin_id == _COVALENT and hydrogens.isdisjoint(proxy.i_seqs)
        ]
        return float(np.sqrt(np.mean(np.square(deltas)))) if deltas else 0.0

    contacts = pairs.nonbonded_proxies
    distances = geometry_restraints.nonbonded_deltas(sites, contacts).as_numpy_array()
    allowed = np.array([pair.vdw_distance for pair in (*contacts.simple, *contacts.asu)])
    return Statistics(
        r_work=fmodel.r_work(),
        r_free=fmodel.r_free(),
        twin_fraction=fmodel.twin_fraction if fmodel.twin_law else None,
        bond_rmsd=rmsd(pairs.bond_proxies.simple),
        angle_rmsd=rmsd(manager.angle_proxies),
        clashes=int(np.count_nonzero(allowed - distances >= _CLASH)),
        atoms=sites.size(),
    )
