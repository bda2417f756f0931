"""The solvent mask and the Bessel functions agree with the libraries that they stand in for."""

import mmtbx.masks
import numpy as np
import pytest
from cctbx import crystal, xray
from cctbx.masks import vdw_radii_from_xray_structure
from scipy.special import i0e, i1e

from rrr_cctbx.density import solvent
from rrr_cctbx.xray.bessel import merits_and_log_sums


@pytest.mark.parametrize(
    "cell, group, atoms",
    [
        ((4.9, 17, 23, 71, 82, 104), "P1", 9),  # an atom is wider than the cell
        ((31, 18, 22, 90, 117, 90), "C2", 25),
        ((27, 27, 21, 90, 90, 120), "P3121", 16),
        ((24, 24, 24, 63, 63, 63), "R3:R", 20),
        ((36, 36, 36, 90, 90, 90), "I213", 12),
    ],
)
def test_the_solvent_mask_is_cctbxs(cell, group, atoms, monkeypatch):
    monkeypatch.setattr(solvent, "_POINTS_PER_SLAB", 9000)
    structure = xray.structure(crystal_symmetry=crystal.symmetry(cell, group))
    for k, site in enumerate(np.random.default_rng(0).uniform(-2, 2, (atoms, 3))):
        structure.add_scatterer(xray.scatterer(("C", "O", "S", "Zn")[k % 4], site=tuple(site)))
    indices = structure.build_miller_set(anomalous_flag=True, d_min=2.5)
    reflections = indices.array(indices.d_spacings().data())
    (theirs,) = mmtbx.masks.manager(reflections, structure).shell_f_masks()
    expected = theirs.data().as_numpy_array()
    mask = solvent.SolventMask(structure, np.array(reflections.indices()))
    radii = vdw_radii_from_xray_structure(structure).as_numpy_array()
    found = mask.transform(structure.sites_cart().as_numpy_array(), radii)
    assert np.abs(expected).max() > 10
    assert np.abs(found - expected).max() < 0.01  # Å³; one grid point is 0.1 or more


@pytest.mark.parametrize("angles", [(90, 90, 90), (90, 90, 120), (75, 110, 100)])
def test_a_local_difference_of_the_mask_is_that_of_two_whole_masks(angles):
    symmetry, random = crystal.symmetry((40, 42, 44, *angles), "P 1"), np.random.default_rng(0)
    indices = np.array(list(np.ndindex(4, 4, 4))[1:])
    mask = solvent.SolventMask(symmetry, indices)
    before = np.column_stack([random.uniform(-6, 6, (40, 3)), random.uniform(1.4, 1.8, 40)])
    after = np.vstack([before[2:], [7.5, 0, 1, 1.7]])
    points, volumes = mask.difference(before, after, np.vstack([before[:2, :3], after[-1, :3]]))
    fractional = points @ np.reshape(symmetry.unit_cell().fractionalization_matrix(), (3, 3)).T
    old, new = (mask.transform(atoms[:, :3], atoms[:, 3]) for atoms in (before, after))
    assert volumes.min() < 0 < volumes.max()
    assert np.exp(2j * np.pi * indices @ fractional.T) @ volumes == pytest.approx(
        new - old, abs=0.02
    )


def test_the_bessel_functions_are_scipys():
    x = np.append(np.geomspace(1e-12, 1e18, 3000), np.linspace(0, 30, 3000))
    merit, log_sum = merits_and_log_sums(x, np.zeros(len(x), dtype=bool))
    assert merit == pytest.approx(i1e(x) / i0e(x), abs=1e-10)
    assert log_sum == pytest.approx(np.log(i0e(x)) + x, abs=1e-10, rel=1e-14)
    merit, log_sum = merits_and_log_sums(x, np.ones(len(x), dtype=bool))
    assert merit == pytest.approx(np.tanh(x))
    assert log_sum == pytest.approx(np.logaddexp(x, -x))
