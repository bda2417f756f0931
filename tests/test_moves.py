"""Each kind of move finds the one feature that was planted for it, and builds nothing else."""

from dataclasses import replace

import numpy as np
import peptides
import planted
import pytest
import tiny
from features import peptide_flip, pucker
from planted import SHARE, Planted, at, both, chain, first_conformer, other_rotamer, turned
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from specimens import params, refined, searching, site_of

from rrr_cctbx.core.monitor import Monitor
from rrr_cctbx.protocols import refine, untangle
from rrr_cctbx.restraints.hydrogens import add_hydrogens
from rrr_cctbx.search.drafting import BLANK, altered, present
from rrr_cctbx.search.engine import Search
from rrr_cctbx.search.move import MoveKind
from rrr_cctbx.search.moves.conformers import new_rotamers
from rrr_cctbx.search.moves.fragments.copies import copies
from rrr_cctbx.search.moves.making_way import water_refund
from rrr_cctbx.search.moves.protons import PROTONS
from rrr_cctbx.search.moves.removal import removals
from rrr_cctbx.search.moves.side_chains import torsions
from rrr_cctbx.search.moves.side_chains.branches import STEM, branches
from rrr_cctbx.search.moves.water_altlocs import WATER_ALTLOCS
from rrr_cctbx.search.moves.water_sites import is_held
from rrr_cctbx.search.moves.waters import WATERS, pairings, revisions
from rrr_cctbx.search.residues import molecules
from rrr_cctbx.state.export import exported
from rrr_cctbx.state.table import OCCUPANCY

PEPTIDE = chain("ALA GLY LEU GLY ALA")


def atoms_of(hierarchy):
    """The heavy atoms of a hierarchy, as plain records."""
    return [
        tiny.Atom(a.chain_id, a.resseq_as_int(), a.resname, a.name.strip(), a.xyz, a.altloc, a.occ)
        for a in hierarchy.atoms_with_labels()
        if not a.element_is_hydrogen()
    ]


def improved(crystal, *kinds):
    """The last search, and the atoms, after each kind of move and a refinement in turn."""
    refinement = refined(crystal, shared_targets=True, may_add_atoms=True)
    for kind in kinds:
        (search := Search(refinement, [0])).improve(kind)
        refinement.cycle("test", 8, tune=False)
    return search, atoms_of(exported(refinement.state)[0])


def assert_built(found, truth):
    """Each true atom was built, and two that lie apart have their altlocs and occupancies."""
    altlocs = set()  # a ring's two sides may have each other's names
    for atom in truth:
        own = [a for a in found if (a.number, a.name[:2]) == (atom.number, atom.name[:2])]
        nearest = min(own, key=lambda a: np.linalg.norm(np.subtract(a.xyz, atom.xyz)))
        apart = atom.altloc and np.linalg.norm(
            np.subtract(*(at(truth, atom.number, atom.name, altloc) for altloc in "AB"))
        )
        if not apart or apart > 0.8:
            assert nearest.xyz == pytest.approx(atom.xyz, abs=0.2), atom
        if apart and apart > 0.8:
            assert nearest.occupancy == pytest.approx(atom.occupancy, abs=0.08)
            altlocs.add((atom.altloc, nearest.altloc))
    assert altlocs in ({("A", "A"), ("B", "B")}, {("A", "B"), ("B", "A")})
    assert {a.number for a in found if a.altloc} == {a.number for a in truth if a.altloc}


def rotamer():
    return both(PEPTIDE, other_rotamer(PEPTIDE, 3))


def coupled_rotamers():
    """Phe's second place runs into the first of a Leu in another chain, which then turns away."""
    first, second = chain("GLY PHE GLY"), chain("GLY LEU GLY", "B", 11)
    moved, random = (other_rotamer(first, 2), other_rotamer(second, 12)), np.random.default_rng(0)
    phe, leu = (
        np.array([planted.positions(each) for each in pair])
        for pair in zip((first, second), moved, strict=True)
    )
    leu -= at(second, 12, "CG")
    for turn in Rotation.random(20_000, random):
        xyz = leu @ turn.as_matrix().T + at(moved[0], 2, "CZ") + random.normal(0, 2, 3)
        if 1.6 < cdist(phe[1], xyz[0]).min() < 2 and min(d.min() for d in map(cdist, phe, xyz)) > 4:
            placed = ([replace(a, xyz=r) for a, r in zip(second, x, strict=True)] for x in xyz)
            return both(first, moved[0]) + both(*placed)
    raise AssertionError("the chains do not fit")


def ligand_torsion():
    sites = peptides.component("GOL")
    shift = at(PEPTIDE, 3, "CA") + [0, 0, 9] - sites["C2"][1]
    atoms = PEPTIDE + [
        tiny.Atom("L", 9, "GOL", name, xyz + shift, b=10.0, hetero=True)
        for name, (_, xyz) in sites.items()
    ]
    return both(atoms, turned(atoms, [(9, "O1")], [(9, "C2"), (9, "C1")], 120))


@pytest.mark.parametrize(
    ("feature", "propose", "words"),
    [
        (rotamer, new_rotamers, "another rotamer"),
        (coupled_rotamers, new_rotamers, "another rotamer"),
        (ligand_torsion, new_rotamers, "another rotamer"),
        (peptide_flip, copies, "the peptide turned"),
        (pucker, copies, "the other pucker"),
    ],
    ids=["rotamer", "coupled rotamers", "ligand torsion", "peptide flip", "pucker"],
)
def test_a_planted_conformer_is_built_by_its_move(feature, propose, words):
    made = Planted(feature())
    search, found = improved(made.crystal(first_conformer(made.truth)), MoveKind(propose, rounds=1))
    assert_built(found, made.truth)
    (trial,) = search.taken
    assert words in trial.reason


@pytest.mark.parametrize("feature", [coupled_rotamers, ligand_torsion, peptide_flip, pucker])
def test_the_whole_protocol_builds_it_and_nothing_else(feature):
    made = Planted(feature(), hydrogens=True)
    start = made.crystal(first_conformer(made.truth))
    found = atoms_of(untangle.run(start, params("split.mode=auto"), Monitor()).hierarchy)
    assert_built(found, made.truth)
    assert not any(atom.residue == "HOH" for atom in found)


def test_a_false_conformer_is_removed_and_a_true_one_stays():
    atoms = chain("ALA SER GLY LEU ALA")
    made = Planted(both(atoms, other_rotamer(atoms, 2)))
    place = [atom for atom in made.truth if atom.number == 4]
    start = [atom for atom in made.truth if atom.number != 4] + both(place, other_rotamer(place, 4))
    search, found = improved(
        made.crystal(sorted(start, key=lambda a: a.number)), MoveKind(removals)
    )
    assert_built(found, made.truth)
    assert len(found) == len(made.truth)
    assert [trial.reason for trial in search.taken] == ["the data do not support this conformer"]


def test_a_rotamer_is_offered_beside_the_water_in_its_place_and_instead_of_it():
    atoms = chain("ALA GLY SER GLY ALA")
    made = Planted(both(atoms, other_rotamer(atoms, 3)))
    stand_in = tiny.water(10, at(made.truth, 3, "OG", "B"), b=10.0, occupancy=SHARE)
    start = made.crystal([*first_conformer(made.truth), stand_in])
    view = searching(start, may_add_atoms=True).view
    (move,) = new_rotamers(view)
    refunds = {water_refund(view, trial) for trial in move.screen(view)}
    assert refunds == {0, view.penalties.hysteresis * view.penalties.water}


def test_a_rare_rotamer_has_a_higher_penalty_than_a_common_one():
    atoms = chain("ALA GLY VAL GLY ALA")
    view = searching(Planted(atoms).crystal(atoms), may_add_atoms=True).view
    (move,), (branch,) = new_rotamers(view), branches(view.template)
    start = view.state.xyz[view.topology.atom_index[branch.sites, 0]]

    def penalty(first, second):
        """That of a trial which ends with these two values of χ1."""
        xyz = np.array([start, start])
        torsions.turned(
            branch, xyz, 0, np.radians([first, second]) - torsions.dihedrals(branch, xyz)[:, 0]
        )
        sites = {
            site: {k: altered(rows[BLANK], xyz[k, n], 0.5) for k in (0, 1)}
            for n, (site, rows) in enumerate(present(view.state, branch.sites).items())
            if n >= STEM
        }
        return move.penalty(view, move.trial(view, sites, branch.sites, 0.0, 1.0, ""))

    t, m, p, eclipsed = 176, -62, 65, 0
    assert penalty(t, m) < penalty(t, p) < penalty(t, eclipsed)
    costs = branch.rotamers.cost(np.array([[p], [m]], dtype=float))
    assert penalty(t, p) - penalty(t, m) == pytest.approx(costs[0] - costs[1])


def beside_oxygen(number, **more):
    """A water that the carbonyl of a residue binds."""
    c, o = at(PEPTIDE, number, "C"), at(PEPTIDE, number, "O")
    return tiny.water(10 + number, o + 2.8 * (o - c) / np.linalg.norm(o - c), b=12.0, **more)


@pytest.fixture(scope="module")
def wet():
    return Planted([*PEPTIDE, beside_oxygen(1), beside_oxygen(4, occupancy=0.5)])


def test_waters_are_found_at_their_occupancies(wet):
    _, found = improved(wet.crystal(wet.truth[:-2]), WATERS, MoveKind(revisions))
    assert len(found) == len(wet.truth)
    strongest_first = sorted(found[-2:], key=lambda atom: -atom.occupancy)
    for atom, true in zip(strongest_first, wet.truth[-2:], strict=True):
        assert (atom.residue, atom.altloc) == ("HOH", "")
        assert atom.xyz == pytest.approx(true.xyz, abs=0.1)
        assert atom.occupancy == pytest.approx(true.occupancy, abs=0.08)


def test_a_false_water_is_removed(wet):
    _, found = improved(wet.crystal([*wet.truth, beside_oxygen(2)]), MoveKind(revisions))
    assert [atom.number for atom in found] == [atom.number for atom in wet.truth]


def test_a_water_is_held_only_by_a_partner_whose_b_is_like_its_own(wet):
    view = searching(wet.crystal(wet.truth), may_add_atoms=True).view
    site, xyz = site_of(view, 11, "O"), at(wet.truth, 11, "O")
    assert is_held(view, site, xyz, 20.0)
    assert not is_held(view, site, xyz, 60.0)
    assert not is_held(view, site, 2 * xyz - at(wet.truth, 1, "O"), 20.0)


def test_lone_waters_take_the_altlocs_under_which_they_fit():
    """One lies where the side chain's other conformer is; one has no conformer near it."""
    atoms = chain("GLY GLY SER GLY GLY GLY")
    atoms = both(atoms, other_rotamer(atoms, 3))
    beta, gamma = at(atoms, 3, "CB"), at(atoms, 3, "OG", "A")
    near = tiny.water(11, beta + 2.3 * (gamma - beta), altloc="B", occupancy=SHARE)
    far = tiny.water(12, at(atoms, 6, "O") + [0, 0, 3], occupancy=0.5)
    made = Planted([*atoms, near, far])
    start = tiny.edited(made.truth, lambda atom: atom.hetero, altloc="A")
    search = searching(made.crystal(start), may_add_atoms=True)
    search.improve(WATER_ALTLOCS)
    assert [a.altloc for a in atoms_of(exported(search.view.state)[0])[-2:]] == ["B", ""]


@pytest.mark.parametrize("wrong", [False, True])
def test_added_hydrogens_come_with_the_amide_the_right_way_round(wrong):
    made = Planted(chain("ALA GLY ASN GLY ALA"), d_min=1.6)
    start = turned(
        made.truth, [(3, "OD1"), (3, "ND2")], [(3, "CB"), (3, "CG")], 180 if wrong else 0
    )
    for choice, right in ("add", True), ("keep", not wrong):
        outcome = refine.run(made.crystal(start), params(f"refine.hydrogens={choice}"), Monitor())
        found, names = atoms_of(outcome.hierarchy), outcome.hierarchy.atoms().extract_name()
        assert (np.linalg.norm(at(found, 3, "OD1") - at(made.truth, 3, "OD1")) < 0.2) == right
        assert ("HD21" in names) == (choice == "add")
        assert len(outcome.edits) == len(names) - len(start)


def with_hydrogens(crystal, change=lambda atom: None):
    hierarchy = add_hydrogens(crystal.model.get_hierarchy(), crystal.restrain)
    for atom in filter(lambda each: each.element_is_hydrogen(), list(hierarchy.atoms())):
        change(atom)
    return replace(crystal, model=crystal.restrain(hierarchy))


def test_an_exact_copy_of_a_side_chain_changes_no_density_hydrogens_included():
    made = Planted(PEPTIDE, hydrogens=True)
    search = searching(with_hydrogens(made.crystal(made.truth)), may_add_atoms=True)
    view = search.view
    rows = present(view.state, [site_of(view, 3, name) for name in ("CB", "CG", "CD1", "CD2")])
    copy = {s: dict.fromkeys((0, 1), altered(own[BLANK], occupancy=0.5)) for s, own in rows.items()}
    trial = new_rotamers(view)[0].trial(view, copy, np.array(list(copy)), 0.0, 1.0, "")
    (relaxed,) = search.relax([trial])
    assert abs(relaxed.cost) < 15


def test_a_hydrogen_with_no_altloc_beside_split_atoms_rides_and_stays_whole():
    atoms = chain("ALA SER ALA")
    made = Planted(both(atoms, other_rotamer(atoms, 2)), hydrogens=True)
    blank = with_hydrogens(made.crystal(first_conformer(made.truth))).model.get_hierarchy()
    hydrogens = [
        tiny.Atom("A", 2, "SER", a.name.strip(), a.xyz, b=12.0)
        for a in blank.atoms_with_labels()
        if a.resseq_as_int() == 2 and a.name.strip() in ("HB2", "HB3")
    ]
    state = refined(made.crystal(sorted(made.truth + hydrogens, key=lambda a: a.number))).state
    own = state.topology.conformers.hydrogen
    assert state.topology.riding[own].tolist() == [True, True]
    assert state.table[own, OCCUPANCY].tolist() == [1, 1]
    assert all(residue.may_split for residue in molecules(state.topology.template).residues)


def test_a_hydrogen_with_no_occupancy_counts_as_missing():
    made = Planted(chain("ALA SER ALA"), hydrogens=True)
    start = with_hydrogens(made.crystal(made.truth), lambda a: a.set_occ(a.name.strip() != "HG"))
    outcome = refine.run(start, params("refine.hydrogens=add"), Monitor())
    assert set(outcome.hierarchy.atoms().extract_occ()) == {1}
    assert outcome.hierarchy.atoms_size() == start.model.size()


@pytest.mark.parametrize("there", [False, True])
def test_a_hydroxyl_loses_its_hydrogen_only_if_the_data_refute_it(there):
    made = Planted(chain("ALA SER ALA"), d_min=0.9, hydrogens=True)
    start = with_hydrogens(made.crystal(made.truth))
    hierarchy = start.model.get_hierarchy()
    kept = hierarchy.atom_selection_cache().selection("all" if there else "not name HG")
    structure = hierarchy.select(kept).extract_xray_structure(made.symmetry)
    f_calc = made.f_obs.structure_factors_from_scatterers(structure, "direct").f_calc()
    data = replace(start.observations, f_obs=tiny.with_noise(abs(f_calc)))
    search = searching(replace(start, observations=data), may_add_atoms=True)
    search.improve(PROTONS)
    assert ("HG" in search.view.conformers.atom_names) == there


def test_an_atom_that_stands_in_for_two_waters_is_parted_between_them():
    first = beside_oxygen(1, altloc="A", occupancy=0.45)
    row = [
        replace(
            first, number=11 + k // 2, altloc="AB"[k % 2], xyz=np.add(first.xyz, [0, 0, 1.3 * k])
        )
        for k in range(4)
    ]
    made = Planted([*PEPTIDE, *row], d_min=1.0)
    inner = replace(row[2], altloc="B", xyz=(row[1].xyz + row[2].xyz) / 2, occupancy=0.55, b=30.0)
    start = [*made.truth[:-3], inner, replace(row[3], altloc="A")]
    _, found = improved(made.crystal(start), MoveKind(revisions))
    waters = planted.positions([atom for atom in found if atom.residue == "HOH"])
    assert len(waters) == 4
    assert cdist(planted.positions(made.truth[-4:]), waters).min(axis=1).max() < 0.3


def test_two_waters_that_exclude_each_other_become_one():
    first = beside_oxygen(1, altloc="A", occupancy=0.5)
    second = replace(first, number=12, altloc="B", xyz=np.add(first.xyz, [0, 0, 1.2]))
    made = Planted([*PEPTIDE, first, second, beside_oxygen(4, altloc="B", occupancy=0.5)])
    _, found = improved(made.crystal(made.truth), MoveKind(pairings))
    assert [(a.number, a.altloc) for a in found[-3:]] == [(11, "A"), (11, "B"), (14, "B")]
    assert len(found) == len(made.truth)
