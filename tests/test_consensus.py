"""Concur for positions and ADPs: the anchors that a replica gets from the others' models."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from specimens import exposed, one_conformer, refined, specimen

from rrr_cctbx.refinement import anchors as anchoring
from rrr_cctbx.refinement.adp_model import conformed
from rrr_cctbx.series.consensus import Model, anchors
from rrr_cctbx.state.table import (
    ANISO,
    ANISO_MATRICES,
    LOG_B,
    OCCUPANCY,
    OWN_ANISO,
    positive_definite,
)


@pytest.fixture(scope="module")
def refinement():
    made = specimen(split=0.05)
    return refined(made.crystal(one_conformer(made)))


@pytest.fixture(scope="module")
def truth(refinement):
    state = conformed(refinement.state, replace(refinement.strategy, displacements="anisotropic"))
    table, own = state.table.copy(), state.table[:, OWN_ANISO] > 0
    table[own, ANISO] = positive_definite(np.random.default_rng(0).normal(0, 0.2, (own.sum(), 5)))
    return state.moved(table)


def heavy(state):
    return ~state.topology.conformers.hydrogen


def shaken(state, seed, sigma=0.05):
    table = state.table.copy()
    table[:, :OCCUPANCY] += np.random.default_rng(seed).normal(0, sigma, (len(table), OCCUPANCY))
    return state.moved(table)


def test_another_frame_and_overall_b_are_no_difference(truth):
    names, table = Model.of(truth)
    rotation = Rotation.from_rotvec([0.4, -1.1, 0.7]).as_matrix()
    tensors = rotation @ np.tensordot(table[:, ANISO], ANISO_MATRICES, 1) @ rotation.T
    table[:, :3] = table[:, :3] @ rotation.T + [30, -4, 11]
    table[:, ANISO] = np.tensordot(tensors, ANISO_MATRICES, ([1, 2], [1, 2]))
    table[:, LOG_B] += 0.5
    order = np.random.default_rng(0).permutation(len(names))
    found = anchors(truth, [Model(names[order], table[order])])
    assert found.aim == pytest.approx(truth.table, abs=1e-8)
    assert found.weight[heavy(truth)][:, [0, LOG_B, ANISO.start]].all()
    assert not found.weight[~heavy(truth)].any() and not found.weight[:, OCCUPANCY].any()


def test_the_aim_is_nearer_the_truth_and_the_weight_is_that_of_the_scatter(truth):
    own, *others = (shaken(truth, seed) for seed in range(7))
    aim, weight = anchors(own, [Model.of(each) for each in others])
    error, own_error = ((each - truth.table)[heavy(own), :OCCUPANCY] for each in (aim, own.table))
    assert error.std() < 0.5 * own_error.std()
    assert np.median(weight[heavy(own), 0]) ** -0.5 == pytest.approx(0.05, rel=0.2)


def test_an_atom_that_really_differs_is_held_loosely_or_not_at_all(truth):
    own, *others = (shaken(truth, seed, 0.02) for seed in range(5))
    near, far = np.flatnonzero(truth.topology.conformers.atom_names == "CB")[:2]
    table = own.table.copy()
    table[near, 0] += 0.5
    table[far, 0] += 2.0
    weight = anchors(own.moved(table), [Model.of(each) for each in others]).weight[:, 0]
    assert 0 < weight[near] < np.median(weight[heavy(own)]) / 20
    assert weight[far] == 0


def test_the_kernel_has_the_anchors_energy_and_its_gradient(truth):
    found = anchors(truth, [Model.of(shaken(truth, seed)) for seed in range(2)])
    p, g = truth.table.copy(), np.zeros(truth.table.shape)
    value = exposed(anchoring.anchor_energy)(found, np.arange(len(p)), p, g)
    step = np.random.default_rng(0).normal(0, 1e-5, p.shape)
    assert value == pytest.approx(found.energy(p)) and value > 0
    assert np.sum(g * step) == pytest.approx((found.energy(p + step) - found.energy(p - step)) / 2)


def test_the_relaxer_goes_toward_its_anchors(refinement):
    state = refinement.state
    aim, weight = state.table.copy(), np.zeros(state.table.shape)
    aim[:, LOG_B] += 0.3
    weight[heavy(state), LOG_B] = 1e5
    relaxer = replace(refinement.relaxer, anchors=anchoring.Anchors(aim, weight))
    after = relaxer.relaxed(state, 6, 0.01)
    assert np.median((after.table - state.table)[heavy(state), LOG_B]) > 0.25
    assert relaxer.objective(after) < relaxer.objective(state)
