"""The X-ray target recovers what the data were made with, and bad reflections do not steer it."""

import functools
from dataclasses import replace
from pathlib import Path

import iotbx.mtz
import iotbx.pdb
import mmtbx.masks
import numpy as np
import pytest
import tiny
from cctbx import sgtbx, uctbx
from cctbx.array_family import flex
from specimens import params, refined, searching, specimen, true_crystal, with_atoms

from rrr_cctbx.core.monitor import Monitor
from rrr_cctbx.core.settings.xray import XraySettings
from rrr_cctbx.density.fast import FastEngine
from rrr_cctbx.refinement.refinement import Refinement
from rrr_cctbx.search.best_map import BestMap
from rrr_cctbx.state.state import State
from rrr_cctbx.state.table import LOG_B
from rrr_cctbx.state.template import ModelTemplate
from rrr_cctbx.xray import ice
from rrr_cctbx.xray.calibration import calibrated
from rrr_cctbx.xray.maps import map_values
from rrr_cctbx.xray.reflections import Reflections
from rrr_cctbx.xray.scales import Scales
from rrr_cctbx.xray.shells import Shells

LAW = "h,-k,-l"


def with_amplitudes(observations, values, sigmas=None):
    sigmas = None if sigmas is None else flex.double(sigmas)
    f_obs = observations.f_obs.customized_copy(data=flex.double(values), sigmas=sigmas)
    return replace(observations, f_obs=f_obs)


def every(observations):
    return Reflections(observations, flex.bool(observations.f_obs.size(), True))


def structure_factors(crystal, reflections):
    """F_calc and F_mask of a crystal's own model."""
    engine = FastEngine(crystal.structure(), reflections.indices.reshape(-1, 3))
    f_calc = engine.structure_factors(crystal.atoms()).reshape(len(reflections.indices), -1)
    masks = mmtbx.masks.manager(
        reflections.domains[0], crystal.structure(), *reflections.domains[1:]
    )
    parts = masks.shell_f_masks() + (masks.shell_f_masks_twin() or [])
    return f_calc, np.stack([part.data().as_numpy_array() for part in parts])


def fitted(observations, f_calc, f_mask):
    reflections = every(observations)
    shells = Shells(reflections.s_squared)
    no_leverage = np.zeros(len(shells.sizes))
    return calibrated(reflections, shells, f_calc, f_mask, no_leverage, XraySettings()).likelihood


def test_a_known_scale_solvent_and_variance_are_recovered():
    crystal, random = true_crystal(residues=40, solvent=0.6), np.random.default_rng(0)
    reflections = every(crystal.observations)
    (f_calc, f_mask), s_squared = structure_factors(crystal, reflections), reflections.s_squared
    anisotropy = reflections.anisotropic_forms @ [0.4, -0.2, 0.3]
    scale = 0.07 * np.exp(-5 * s_squared / 4 + anisotropy)
    model = scale * (f_calc[0] + 0.38 * np.exp(-60 * s_squared / 4) * f_mask[0])
    beta = (0.07 * 3) ** 2 * np.exp(-12 * s_squared / 2)
    along, across = random.normal(size=(2, len(model)))
    error = np.where(reflections.centric, along, (along + 1j * across) / np.sqrt(2))
    f_obs = np.abs(np.abs(model) + np.sqrt(reflections.epsilon * beta) * error)

    found = fitted(with_amplitudes(crystal.observations, f_obs), f_calc, f_mask)
    assert found.overall == pytest.approx(scale, rel=0.03)
    assert found.scales.k_sol == pytest.approx(0.38, abs=0.01)
    assert found.scales.b_sol == pytest.approx(60, abs=5)
    assert found.scales.overall_b(reflections, np.ones(len(f_obs))) == pytest.approx(5, abs=0.2)
    ratios = found.variance / (reflections.epsilon * beta)
    assert np.median(ratios) == pytest.approx(1, abs=0.06)
    assert not found.outliers.any() and not found.errors.rings


@pytest.mark.parametrize(("bend", "kept"), [(-0.5, -0.5), (0.3, 0.3), (0.05, 0.0)])
def test_a_strong_bend_of_the_scale_is_followed_and_a_slight_one_is_not(bend, kept):
    crystal = true_crystal(residues=40, solvent=0.6)
    reflections = every(crystal.observations)
    (f_calc, f_mask), s_squared = structure_factors(crystal, reflections), reflections.s_squared
    scale = np.exp(np.polynomial.Legendre([0, 0, bend], [0, s_squared.max()])(s_squared))
    exact = scale * np.abs(f_calc[0] + 0.38 * np.exp(-60 * s_squared / 4) * f_mask[0])
    f_obs = exact * np.random.default_rng(0).normal(1, 0.05, len(exact))
    found = fitted(with_amplitudes(crystal.observations, f_obs), f_calc, f_mask)
    assert found.scales.bend == pytest.approx(kept, abs=0.02)
    assert found.scales.k_sol == pytest.approx(0.38, abs=0.04)


def test_the_variances_are_those_of_unseen_reflections_although_the_model_overfits():
    """The noise has no σ to announce it, and the anisotropic atoms have nothing else to fit."""
    crystal, random = true_crystal(residues=40, resolution=1.7), np.random.default_rng(0)
    reflections, data = every(crystal.observations), crystal.observations
    f_calc, f_mask = structure_factors(crystal, reflections)
    exact = np.abs(f_calc[0] + 0.35 * np.exp(-46 * reflections.s_squared / 4) * f_mask[0])
    sigma = 4 * np.exp(-12 * reflections.s_squared / 4)
    data = with_amplitudes(data, np.abs(exact + sigma * random.normal(size=len(exact))))
    data = replace(data, free=data.free.array(flex.bool(random.random(len(exact)) < 0.4)))
    crystal = replace(crystal, observations=data)
    options = params("refine.displacements=anisotropic", "refine.weight=0.05")
    refinement = Refinement(State.given(ModelTemplate(crystal)), options, Monitor())
    refinement.impose("anisotropic")
    for _ in range(3):
        refinement.cycle("test", 8)
    refinement.renew_target()

    likelihood, all_reflections = refinement.xray_target.likelihood, every(data)
    final = with_atoms(crystal, **vars(refinement.state.atoms()))
    model = likelihood.scales.model(all_reflections, *structure_factors(final, all_reflections))
    squares = all_reflections.freedom * (all_reflections.f_obs - np.abs(model[0])) ** 2
    squares /= likelihood.errors.variance(all_reflections)
    free = data.free.data().as_numpy_array()
    assert squares[free].mean() > 2 * squares[~free].mean()
    assert squares[free].mean() == pytest.approx(1, abs=0.25)


@functools.cache
def twinned(fraction):
    crystal = true_crystal(space_group="P41", residues=8)
    data = replace(crystal.observations, twin_law=LAW)
    f_calc, _ = structure_factors(crystal, every(data))
    exact = np.sqrt([1 - fraction, fraction] @ np.abs(f_calc) ** 2)
    noisy = np.abs(exact * np.random.default_rng(0).normal(1, 0.02, len(exact)))
    return replace(crystal, observations=with_amplitudes(data, noisy, 0.02 * exact + 0.01))


@pytest.mark.parametrize("fraction", [0.0, 0.2, 0.45])
def test_the_twin_fraction_is_refined_with_the_model(fraction):
    crystal, random = twinned(fraction), np.random.default_rng(0)
    xyz = crystal.atoms().xyz
    shaken = with_atoms(crystal, xyz=xyz + random.normal(0, 0.12, xyz.shape))
    refinement = Refinement(State.given(ModelTemplate(shaken)), params(), Monitor())
    first = refinement.xray_target.likelihood.scales.twin_fraction
    refinement.converge("test", 6)
    last = refinement.xray_target.likelihood.scales.twin_fraction
    assert last == pytest.approx(fraction, abs=0.01)
    assert last != first


@pytest.mark.parametrize("column", [0, 2, LOG_B])
def test_the_twinned_gradient_agrees_with_finite_differences(column):
    crystal, random = twinned(0.2), np.random.default_rng(0)
    xyz = crystal.atoms().xyz
    state = State.given(
        ModelTemplate(with_atoms(crystal, xyz=xyz + random.normal(0, 0.05, xyz.shape)))
    )
    target = Refinement(state, params(), Monitor()).xray_target
    gradient = target.gradients(state.topology, state.table, target.residual(state))
    gradient *= state.atoms().occupancy[:, None]
    step = np.zeros_like(gradient)
    step[:, column] = 0.003 * np.sign(gradient[:, column])
    above, below = (replace(state, table=state.table + sense * step) for sense in (1, -1))
    change = (target.agreement(above).misfit - target.agreement(below).misfit) / 2
    assert np.sum(gradient * step) == pytest.approx(change, rel=0.02)


def test_a_target_gives_the_same_answer_after_another_is_made():
    refinement = refined(true_crystal())
    target, state = refinement.xray_target, refinement.state
    before = target.likelihood.target(target.agreement(state).f_calc)[1]
    refinement.state = state.moved(state.table + 0.05 * (np.arange(state.table.shape[1]) == 0))
    refinement.renew_target()
    assert refinement.xray_target is not target
    assert target.likelihood.target(target.agreement(state).f_calc)[1] == before


def test_the_searchs_map_is_cctbxs_transform_of_the_same_coefficients():
    view = searching(true_crystal(space_group="P212121")).view
    target = view.relaxer.xray_target
    best = map_values(target.likelihood, target.agreement(view.state).f_calc).best
    array = target.reflections.domains[0].array(flex.complex_double(best))
    grid = array.fft_map(resolution_factor=0.15).apply_sigma_scaling().real_map_unpadded()
    sites = array.unit_cell().fractionalize(flex.vec3_double(view.state.xyz.copy()))
    expected = [grid.tricubic_interpolation(site) for site in sites]
    assert view.shared(BestMap)(view.state.xyz) == pytest.approx(expected, rel=0.1, abs=0.1)


def test_the_rings_are_those_of_hexagonal_ice():
    cell, group = uctbx.unit_cell((4.498, 4.498, 7.338, 90, 90, 120)), sgtbx.space_group_info(194)
    allowed = [
        hkl for hkl in np.ndindex(4, 4, 7) if any(hkl) and not group.group().is_sys_absent(hkl)
    ]
    spacings = np.array([cell.d(hkl) for hkl in allowed])
    assert max(np.abs(spacings - each).min() for each in ice.SPACINGS) < 0.001


class Spoilt:
    """A model that lacks its waters, so that its difference map has something to show."""

    def __init__(self, desk):
        self.desk, made = desk, specimen(residues=24, resolution=1.6)
        dry = made.truth.select(made.truth.atom_selection_cache().selection("not water"))
        Path("model.pdb").write_text(dry.as_pdb_string(crystal_symmetry=made.symmetry))
        self.f_obs = made.crystal(made.truth).observations.f_obs
        self.f_obs = self.f_obs.set_observation_type_xray_amplitude()
        self.clean = self.run(1.0)

    def run(self, factors):
        """The output's arrays, by their first label, after the amplitudes were multiplied."""
        values = flex.double(self.f_obs.data().as_numpy_array() * factors)
        self.desk.data(self.f_obs.customized_copy(data=values).set_observation_type(self.f_obs))
        self.record = self.desk.run("protocol=refine", "refine.displacements=isotropic")
        return {a.info().labels[0]: a for a in iotbx.mtz.object("out.mtz").as_miller_arrays()}

    def correlation(self, arrays):
        clean, spoilt = self.clean["FOFCWT"].common_sets(arrays["FOFCWT"])
        return clean.map_correlation(spoilt)


@pytest.mark.parametrize("free", [False, True])
def test_a_wild_reflection_enters_no_map_and_stays_among_the_observations(desk, free):
    spoilt = Spoilt(desk)
    f_obs, flags = spoilt.f_obs, tiny.flags(spoilt.f_obs).data().as_numpy_array()
    wild = np.argmax(f_obs.data().as_numpy_array() * ((flags == 0) == free))
    assert "Outliers" not in desk.out
    arrays = spoilt.run(np.where(np.arange(f_obs.size()) == wild, 50.0, 1.0))
    assert "Outliers left out of the target and the maps: 1." in desk.out
    assert spoilt.correlation(arrays) > 0.98
    index = f_obs.indices()[int(wild)]
    assert index in arrays["F-obs"].indices()
    assert index not in arrays["FOFCWT"].indices() and index not in arrays["2FOFCWT"].indices()


def test_ice_rings_are_named_and_weighted_down(desk):
    spoilt = Spoilt(desk)
    assert not any("ice" in warning for warning in spoilt.record["warnings"])
    s = 1 / spoilt.f_obs.d_spacings().data().as_numpy_array()
    icy = (np.abs(s - 1 / 2.249) < 0.002) | (np.abs(s - 1 / 1.917) < 0.002)
    arrays = spoilt.run(np.where(icy, np.random.default_rng(0).uniform(1, 5, len(s)), 1.0))
    assert any("ice rings at 2.25, 1.92 Å" in warning for warning in spoilt.record["warnings"])
    assert spoilt.correlation(arrays) > 0.9


def b_values(path):
    return iotbx.pdb.input(path).atoms().extract_b().as_numpy_array()


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda atom: atom.b + 30, "overall B went into the atoms"),
        (lambda atom: 90.0, "overall B went into the atoms"),  # pLDDT
        (lambda atom: 0.0, "were zero, and were reset"),
        (lambda atom: 0.0 if atom.residue == "SER" else atom.b, "were zero, and were reset"),
    ],
)
def test_wrong_b_values_end_as_the_right_ones_do(desk, spoil, words):
    plain, expected = desk.run("protocol=refine"), b_values("out.pdb")
    desk.model([replace(atom, b=spoil(atom)) for atom in tiny.peptide()])
    record = desk.run("protocol=refine")
    assert words in desk.out
    assert b_values("out.pdb") == pytest.approx(expected, rel=0.05)
    assert record["final"]["r_free"] < plain["final"]["r_free"] + 0.002


def test_the_overall_b_at_low_resolution_is_that_of_the_whole_scale():
    crystal = true_crystal(residues=40, solvent=0.6)
    low = crystal.observations.f_obs.d_spacings().data() > 3
    reflections = Reflections(crystal.observations, low)
    s_squared, ones = reflections.s_squared, np.ones(len(reflections))
    start = Scales.guessed(reflections, Shells(s_squared), *structure_factors(crystal, reflections))
    scales = replace(start, low_resolution=2.0)
    slope, _ = np.polyfit(-s_squared / 4, np.log(scales.overall(reflections)), 1)
    assert scales.overall_b(reflections, ones) == pytest.approx(slope)
    assert slope > start.overall_b(reflections, ones) + 20


def test_fixed_atoms_keep_their_b_whatever_the_overall_b(desk):
    desk.model([replace(atom, b=50.0) for atom in tiny.peptide()])
    desk.run("protocol=refine", "selection.fixed=water")
    *protein, water = b_values("out.pdb")
    assert water == 50 and max(protein) < 35


@pytest.mark.parametrize("biased", [False, True])
def test_free_reflections_whose_twin_mates_are_fitted_draw_a_warning(desk, biased):
    crystal = twinned(0.2)
    f_obs = crystal.observations.f_obs.set_observation_type_xray_amplitude()
    Path("model.pdb").write_text(crystal.model.model_as_pdb())
    if biased:
        desk.data(f_obs)
    else:
        tiny.write_mtz("data.mtz", FOBS=f_obs)  # the free set that is made respects the lattice
    assert desk.launch(f"twin_law={LAW}", "--dry-run") == 0
    assert ("R-free is biased low" in desk.out) == biased


def test_a_run_says_if_its_r_work_is_not_cctbxs(desk, monkeypatch):
    assert not any("own scales" in warning for warning in desk.run("protocol=refine")["warnings"])
    monkeypatch.setattr("rrr_cctbx.xray.likelihood.Likelihood.r_work", lambda *_: 0.2)
    assert any("own scales" in warning for warning in desk.run("protocol=refine")["warnings"])
