"""TLS as mathematics, and the choice of a displacement model on data made from each."""

import functools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tiny
from specimens import params, true_crystal, with_atoms

from rrr_cctbx.app.inputs import load
from rrr_cctbx.core.monitor import Monitor
from rrr_cctbx.model.atoms import AS_MATRIX, B_PER_U
from rrr_cctbx.model.conformers import Conformers
from rrr_cctbx.model.tls import TlsTensors, displacements
from rrr_cctbx.protocols import refine
from rrr_cctbx.refinement import rigid_bodies
from rrr_cctbx.refinement.strategy import Strategy
from rrr_cctbx.state.state import State
from rrr_cctbx.state.table import (
    ANISO,
    ANISO_MATRICES,
    BASIS,
    LEAST_AXIS,
    LOG_B,
    OCCUPANCY,
    TO_COMPONENTS,
    as_atoms,
    positive_definite,
)
from rrr_cctbx.state.template import ModelTemplate

TWO_BODIES = Strategy(displacements="tls", segment=5)
TRACE = np.array([1, 1, 1, 0, 0, 0])


def traceless(tensors):
    return tensors - tensors[:, :3].mean(axis=1, keepdims=True) * TRACE


def random_body(random, xyz):
    """The displacements, in units of B, of a rigid body that librates about its centre."""
    root, screw = random.normal(0, 2, (3, 3)), random.normal(0, 0.02, (3, 3))
    tensors = TlsTensors(
        xyz.mean(axis=0), np.diag(random.uniform(0, 0.02, 3)), root @ root.T, screw
    )
    return B_PER_U * displacements(tensors, xyz)


@pytest.fixture(scope="module")
def model():
    """A topology, a table with random shapes, and the atoms of each of its two bodies."""
    state = State.given(ModelTemplate(true_crystal()))
    table, group = state.table.copy(), rigid_bodies.members(state.topology, TWO_BODIES)
    table[:, ANISO] = np.random.default_rng(0).normal(0, 0.1, (len(table), 5))
    table[:, OCCUPANCY] = np.random.default_rng(1).uniform(0.2, 1, len(table))
    assert set(group) == {-1, 0, 1}
    return state.topology, table, [group == 0, group == 1]


def rigid(model, random, size=0.1):
    """The table with the anisotropy of a random rigid motion of each body."""
    table = model[1].copy()
    for atoms in model[2]:
        b_aniso = size * random_body(random, table[atoms, :3])
        table[atoms, ANISO] = b_aniso @ TO_COMPONENTS / np.exp(table[atoms, LOG_B, None])
    return table


@pytest.mark.parametrize("physical", [False, True])
def test_the_projection_is_idempotent_and_leaves_a_rigid_motion_as_it_is(model, physical):
    topology, table, bodies = model
    nearest = rigid_bodies.projected(topology, TWO_BODIES, table, physical)
    assert np.array_equal(nearest[~np.any(bodies, axis=0)], table[~np.any(bodies, axis=0)])
    for fixed in nearest, rigid(model, np.random.default_rng(0)):
        again = rigid_bodies.projected(topology, TWO_BODIES, fixed, physical)
        assert again == pytest.approx(fixed, abs=1e-7)


def test_the_projection_is_the_nearest_rigid_motion(model):
    (topology, table, _), random = model, np.random.default_rng(0)
    nearest = rigid_bodies.projected(topology, TWO_BODIES, table, physical=False)

    def distance(other):
        return table[:, OCCUPANCY] ** 2 @ np.sum((other - table)[:, ANISO] ** 2, axis=1)

    for _ in range(40):
        step = (rigid(model, random, 0.01) - rigid(model, random, 0.01))[:, ANISO]
        other = nearest.copy()
        other[:, ANISO] += step
        assert distance(other) > distance(nearest)


@pytest.mark.parametrize("size", [1, 30])
def test_the_tensors_are_physical_and_give_the_tables_anisotropy(model, size):
    """At the larger size, some atoms must widen to stay positive."""
    topology, table, bodies = model[0], model[1].copy(), model[2]
    table[:, ANISO] *= size
    table = rigid_bodies.projected(topology, TWO_BODIES, table, physical=True)
    groups, atoms = rigid_bodies.tls_groups(topology, TWO_BODIES, table), as_atoms(table)
    for group, own in zip(groups, bodies, strict=True):
        assert np.array_equal(group.atoms & ~topology.conformers.hydrogen, own)
        found = traceless(B_PER_U * displacements(group.tensors, atoms.xyz[own]))
        assert found == pytest.approx(atoms.b_aniso[own], abs=1e-5)
        assert np.linalg.eigvalsh([group.tensors.l, group.tensors.t]).min() > -1e-9
        axes = 1 + np.linalg.eigvalsh(np.tensordot(table[own, ANISO], ANISO_MATRICES, 1))
        assert axes.min() > LEAST_AXIS - 1e-9


def test_a_shape_shrinks_just_until_it_is_positive():
    shapes = np.random.default_rng(0).normal(0, 0.5, (500, 5))
    before, after = (
        1 + np.linalg.eigvalsh((each @ BASIS)[:, AS_MATRIX])[:, 0]
        for each in (shapes, positive_definite(shapes))
    )
    assert before.min() < 0
    assert after == pytest.approx(np.maximum(before, LEAST_AXIS))


@functools.cache
def made_from(kind):
    """An isotropic model, with data from atoms that have this kind of displacement; and those."""
    crystal, random = true_crystal(split=0.05), np.random.default_rng(0)
    atoms, conformers = crystal.atoms(), Conformers.of(crystal.model.get_hierarchy())
    tensors = np.zeros((len(atoms), 6))
    if kind == "tls":
        tensors[conformers.polymer] = random_body(random, atoms.xyz[conformers.polymer])
    if kind == "anisotropic":  # each residue has a shape, from which its atoms differ a little
        shapes = random.normal(0, 0.2, (len(atoms), 5))[conformers.residue]
        tensors = (
            positive_definite(shapes + random.normal(0, 0.07, shapes.shape))
            @ BASIS
            * atoms.b[:, None]
        )
    b_aniso = traceless(tensors) * ~conformers.hydrogen[:, None]
    truth = replace(atoms, b=atoms.b + tensors[:, :3].mean(axis=1), b_aniso=b_aniso)
    data = crystal.observations
    f_calc = data.f_obs.structure_factors_from_scatterers(crystal.structure(truth), "direct")
    data = replace(data, f_obs=tiny.with_noise(abs(f_calc.f_calc())))
    return replace(with_atoms(crystal, b=truth.b), observations=data), truth


def run(crystal, *assignments):
    """The outcome, and its atoms."""
    outcome = refine.run(crystal, params(*assignments), Monitor())
    return outcome, replace(crystal, model=crystal.restrain(outcome.hierarchy)).atoms()


@pytest.mark.parametrize("kind", ["isotropic", "tls", "anisotropic"])
def test_the_model_that_made_the_data_is_chosen(kind):
    crystal, truth = made_from(kind)
    outcome, atoms = run(crystal)
    assert outcome.displacements.model == kind, outcome.displacements.gains
    assert set(outcome.displacements.gains) == {"isotropic", "tls", "anisotropic"}
    assert bool(outcome.tls) == (kind == "tls")
    assert atoms.anisotropic.any() == (kind != "isotropic")
    if (own := truth.anisotropic).any():  # what all atoms share goes into the overall scale
        miss = (atoms.b_aniso - truth.b_aniso)[own]
        assert miss.std(axis=0).sum() < 0.5 * truth.b_aniso[own].std(axis=0).sum()


def test_reflections_that_come_of_much_solvent_do_not_allow_anisotropic_atoms():
    outcome, _ = run(true_crystal(split=0.05, resolution=2.4, solvent=0.85))
    assert outcome.displacements.reflections_per_atom > 10
    assert set(outcome.displacements.gains) == {"isotropic", "tls"}


def test_a_model_that_is_asked_for_is_used():
    outcome, atoms = run(made_from("anisotropic")[0], "refine.displacements=isotropic")
    assert outcome.displacements.model == "isotropic"
    assert not atoms.anisotropic.any()


def test_wrong_anisotropy_is_kept_or_refined_toward_the_truth():
    crystal = made_from("isotropic")[0]
    atoms, conformers = crystal.atoms(), Conformers.of(crystal.model.get_hierarchy())
    given = ~conformers.hydrogen & (conformers.residue != 3)
    wrong = np.random.default_rng(0).normal(0, 0.15, (len(atoms), 6)) * (1 - TRACE) * given[:, None]
    start, shapes = with_atoms(crystal, b_aniso=wrong * atoms.b[:, None]), {}
    for choice in "auto", "refine", "keep":
        outcome, after = run(start, f"refine.anisotropic={choice}")
        shapes[choice] = after.b_aniso / after.b[:, None]
    assert outcome.displacements.model == "kept"
    assert shapes["keep"] == pytest.approx(wrong, abs=1e-6)
    assert not shapes["refine"][~given].any() and shapes["refine"][given & conformers.polymer].all()
    assert max(np.abs(shapes[k]).mean() for k in ("auto", "refine")) < 0.4 * np.abs(wrong).mean()


def test_a_second_run_recognises_the_tls_of_the_first(desk):
    crystal, _ = made_from("tls")
    Path("model.pdb").write_text(crystal.model.model_as_pdb())
    desk.data(crystal.observations.f_obs)
    first = desk.run("protocol=refine")
    assert first["displacements"]["model"] == "tls"
    for name in "out.pdb", "out.cif":
        read = load(name, "data.mtz", monitor=(monitor := Monitor()))[0]
        assert len(read.tls_groups) == first["displacements"]["tls_groups"] > 0
        assert not any("TLS" in warning for warning in monitor.warnings)
        atoms = read.atoms()
        for group in read.tls_groups:
            own = group.atoms & atoms.anisotropic
            found = traceless(B_PER_U * displacements(group.tensors, atoms.xyz[own]))
            assert own.sum() > 20
            assert found == pytest.approx(atoms.b_aniso[own], abs=0.05)
    Path("out.pdb").replace("model.pdb")
    second = desk.run("protocol=refine")
    for key in "model", "tls_groups":
        assert second["displacements"][key] == first["displacements"][key]
    assert second["initial"]["r_work"] == pytest.approx(first["final"]["r_work"], abs=5e-4)
    assert second["final"]["r_free"] < first["final"]["r_free"] + 0.002
