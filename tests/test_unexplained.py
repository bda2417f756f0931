"""Density that is too large or too strong for water is named, and gets no water."""

import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import tiny
from cctbx import crystal
from cctbx.array_family import flex
from planted import at, chain, crystal_of, positions
from specimens import refined

from rrr_cctbx.analysis.unexplained import unexplained
from rrr_cctbx.model.review import Choice
from rrr_cctbx.search.engine import Search
from rrr_cctbx.search.move import MoveKind
from rrr_cctbx.search.moves import waters
from rrr_cctbx.search.moves.vacating import VACATING
from rrr_cctbx.search.unexplained.sites import likely_elements

SYMMETRY = crystal.symmetry((56, 26, 44, 90, 95, 90), "C 1 2 1")  # centred, to test the map's scale
CENTRE = np.array([13.0, 0.0, 11.0])
_HELIX = chain("ALA PHE ALA LEU ALA MET ALA VAL ALA PHE ALA LEU ALA VAL ALA", phi=-60, psi=-45)
HELIX = [replace(a, xyz=a.xyz - positions(_HELIX).mean(axis=0) + CENTRE, b=15.0) for a in _HELIX]


def outwards(number, name, before, distance):
    """The point at this distance from an atom, in line with its bond, and that direction."""
    direction = at(HELIX, number, name) - at(HELIX, number, before)
    direction /= np.linalg.norm(direction)
    return at(HELIX, number, name) + distance * direction, direction


def across(direction):
    """Two unit vectors at right angles to a third, and to each other."""
    return np.linalg.svd(direction[None])[2][1:]


def ligand():
    """A ring of six with four substituents, one of which a carbonyl binds."""
    start, along = outwards(14, "O", "C", 2.8)
    centre, (side, _) = start + 2.8 * along, across(along)
    spokes = [np.cos(t) * along + np.sin(t) * side for t in np.radians(range(0, 360, 60))]
    xyz = [centre + 1.4 * each for each in spokes] + [
        centre + 2.8 * spokes[k] for k in (0, 1, 3, 5)
    ]
    return [
        tiny.Atom("L", 1, "LIG", f"{'C' if k < 6 else 'O'}{k}", each, b=18.0, hetero=True)
        for k, each in enumerate(xyz)
    ]


def hydrated(element, distance):
    """An ion on the last carbonyl, and five waters that complete its octahedron."""
    centre, along = outwards(15, "O", "C", distance)
    bonds = [along, *across(along), *-across(along)]
    ion = tiny.Atom("W", 1, element, element, centre, b=15.0, element=element, hetero=True)
    return ion, [tiny.water(k, centre + distance * u, b=16.0) for k, u in enumerate(bonds, start=2)]


LIGAND = ligand()
WATER = tiny.water(20, outwards(1, "N", "CA", 2.8)[0], b=18.0)


def refinement_of(model, truth):
    f_obs = tiny.amplitudes(truth, SYMMETRY, d_min=1.7)
    return refined(crystal_of(model, f_obs), may_add_atoms=True)


def found_in(refinement):
    refinement.renew_target()
    state = refinement.state
    order = np.arange(len(state.table))
    return unexplained(state, refinement.xray_target, state.topology.conformers, order)


def waters_on(refinement, atoms):
    xyz = refinement.state.xyz[refinement.state.topology.conformers.water]
    return int(np.sum(np.linalg.norm(xyz[:, None] - positions(atoms), axis=2).min(axis=1) < 1.5))


def test_a_whole_model_and_a_missing_water_leave_nothing_unexplained():
    assert found_in(refinement_of(HELIX, [*HELIX, WATER])) == ()


@pytest.mark.parametrize(("noise", "ions"), [(0.2, 1), (0.55, 0)])
def test_a_peak_is_an_ion_only_if_the_data_can_tell_it_from_water(noise, ions):
    sulfur = replace(WATER, name="S", element="S", b=15.0)
    exact = tiny.amplitudes([*HELIX, sulfur], SYMMETRY, d_min=2.6)
    factors = np.abs(1 + np.random.default_rng(0).normal(0, noise, exact.size()))
    f_obs = exact.customized_copy(data=exact.data() * flex.double(factors))
    crystal = crystal_of(HELIX, f_obs.set_observation_type_xray_amplitude())
    found = found_in(refined(crystal, may_add_atoms=True))
    assert sum(each.kind == "ion" for each in found) == ions


def test_a_missing_ligand_is_reported_once_beside_the_model_and_gets_no_water():
    refinement = refinement_of(HELIX, [*HELIX, *LIGAND, WATER])
    (found,) = found_in(refinement)
    assert (found.kind, found.waters) == ("ligand", ())
    assert found.xyz == pytest.approx(positions(LIGAND).mean(axis=0), abs=1.5)
    assert "A 14 Val" in found.neighbours
    Search(refinement, [0]).improve(waters.WATERS)
    assert (waters_on(refinement, LIGAND), waters_on(refinement, [WATER])) == (0, 1)


def test_density_that_a_review_rejects_is_not_reported_and_may_get_waters():
    crystal = crystal_of(HELIX, tiny.amplitudes([*HELIX, *LIGAND], SYMMETRY, d_min=1.7))
    review = (Choice(False, "", density=tuple(positions(LIGAND).mean(axis=0))),)
    refinement = refined(replace(crystal, review=review), may_add_atoms=True)
    assert not any("A 14 Val" in found.neighbours for found in found_in(refinement))
    Search(refinement, [0]).improve(waters.WATERS._replace(rounds=1))
    assert waters_on(refinement, LIGAND) > 0


def test_new_waters_leave_a_ligand_that_is_recognised_late(monkeypatch):
    refinement = refinement_of(HELIX, [*HELIX, *LIGAND, WATER])
    monkeypatch.setattr(waters, "open_to_water", lambda view, xyz: True)
    Search(refinement, [0]).improve(waters.WATERS._replace(rounds=2))
    assert waters_on(refinement, LIGAND) > 0
    refinement.renew_target()
    Search(refinement, [0]).improve(VACATING)
    assert (waters_on(refinement, LIGAND), waters_on(refinement, [WATER])) == (0, 1)


def test_given_waters_in_a_ligand_are_reported_and_stay():
    given = [tiny.water(k, LIGAND[k].xyz, b=18.0) for k in (6, 8)]
    refinement = refinement_of([*HELIX, *given], [*HELIX, *LIGAND])
    found = found_in(refinement)[0]  # so small a model's phases also give the ligand a ghost
    assert (found.kind, set(found.waters)) == ("ligand", {"W 6 HOH", "W 8 HOH"})
    search = Search(refinement, [0])
    assert search.improve(VACATING) == search.improve(MoveKind(waters.revisions)) == 0
    assert waters_on(refinement, LIGAND) == 2


def test_a_gap_and_a_cut_side_chain_are_unbuilt_protein():
    kept = "N", "CA", "C", "O", "CB"
    model = [a for a in HELIX if a.number != 7 and (a.number != 12 or a.name in kept)]
    found = found_in(refinement_of(model, HELIX))
    assert {(each.kind, frozenset(each.continues)) for each in found} == {
        ("protein", frozenset({"A 6 Met", "A 8 Val"})),
        ("protein", frozenset({"A 12 Leu"})),
    }


@pytest.mark.parametrize(("element", "distance", "electrons"), [("MG", 2.08, 12), ("CA", 2.38, 20)])
def test_a_metal_given_as_water_is_an_ion(element, distance, electrons):
    ion, shell = hydrated(element, distance)
    model = [*HELIX, tiny.water(1, ion.xyz, b=15.0), *shell]
    (found,) = found_in(refinement_of(model, [*HELIX, ion, *shell]))
    assert (found.kind, found.waters, len(found.coordination)) == ("ion", ("W 1 HOH",), 6)
    assert found.electrons == pytest.approx(electrons, rel=0.25)
    assert element.title() in found.elements[:2]


def test_the_distances_tell_apart_ions_with_the_same_electrons():
    names = [likely_elements(18, np.array([distance]))[0] for distance in (2.4, 2.8, 3.2)]
    assert names == ["Ca", "K", "Cl"]


def test_every_output_shows_it_first(desk, monkeypatch):
    desk.crystal([*HELIX, *LIGAND], SYMMETRY, d_min=1.7)
    desk.model(HELIX, SYMMETRY)
    found = desk.run("protocol=refine")["unexplained"][0]
    assert found["kind"] == "ligand"
    assert found["volume"] > 20 and found["height"] > 5
    title = f"Probable ligand near {found['neighbours'][0]}"
    summary = desk.out.split("Output: out.*\n\n")[1].splitlines()
    assert summary[0].startswith("Unexplained density") and summary[1].startswith(f"  1. {title}")
    page = Path("out.html").read_text(encoding="utf-8")
    assert page.index(title) < page.index("What changed")

    coot, pymol = mock.Mock(), mock.Mock()
    monkeypatch.setitem(sys.modules, "coot", coot)
    monkeypatch.setitem(sys.modules, "pymol", pymol)
    exec(Path("out_coot.py").read_text(encoding="ascii"), {})
    coot.set_rotation_centre.assert_called_once_with(*found["xyz"])
    exec(Path("out_pymol.py").read_text(encoding="ascii"), names := {})
    names["next_group"]()
    assert pymol.cmd.pseudoatom.called
    pymol.cmd.zoom.assert_called_once_with("unexplained_1", 3)
