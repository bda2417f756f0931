"""Groups have the names that a crystallographer uses, and networks claim only what is firm."""

import numpy as np
from planted import Planted, both, chain, other_rotamer
from specimens import params, specimen

from benchmarks.generator.score import senses
from rrr_cctbx.analysis.certainty import probability
from rrr_cctbx.core.monitor import Monitor
from rrr_cctbx.core.settings.analysis import AnalysisSettings
from rrr_cctbx.model.bonding import AtomTable
from rrr_cctbx.protocols import untangle


def run(crystal):
    return untangle.run(crystal, params(), Monitor())


def test_side_chains_that_nothing_links_are_independent_and_in_no_network():
    atoms = chain("SER GLY GLY GLY GLY GLY LEU")
    made = Planted(both(atoms, other_rotamer(other_rotamer(atoms, 1), 7)))
    outcome = run(made.crystal(made.truth))
    assert [(g.name, g.sure) for g in outcome.groups] == [("A 1 Ser", False), ("A 7 Leu", False)]
    assert all(group.independent and not group.undetermined for group in outcome.groups)
    assert not outcome.networks


def test_a_split_chain_is_one_network_of_side_chains_and_peptides():
    made = specimen(separation=0.8)
    outcome = run(made.crystal(made.truth))
    names = [group.name for group in outcome.groups]
    assert len(names) == len(set(names))
    atoms = list(outcome.hierarchy.atoms())
    for group in (each for each in outcome.groups if each.name.endswith("peptide")):
        heavy = {atoms[k].name.strip() for k in group.atoms if not atoms[k].element_is_hydrogen()}
        assert heavy <= {"C", "O", "N"}
    largest = max(outcome.networks, key=lambda network: len(network.groups))
    assert len(largest.groups) >= 15
    members = sorted(position for network in outcome.networks for position in network.groups)
    assert members == [k for k, group in enumerate(outcome.groups) if group.sure]


def test_each_network_agrees_with_the_truth_although_the_data_are_poor():
    made = specimen(trapped=True, resolution=1.9, noise=0.1, residues=16)
    outcome = run(made.crystal())
    sense, ids = senses(outcome.hierarchy, made.truth), AtomTable(outcome.hierarchy).ids
    assert outcome.networks
    for network in outcome.networks:
        atoms = (ids[atom] for k in network.groups for atom in outcome.groups[k].atoms)
        assert len({sense[atom] for atom in atoms if atom in sense}) <= 1
    assert any(group.undetermined and "HOH" not in group.name for group in outcome.groups)


def test_no_margin_makes_a_group_certain():
    chances = [probability(margin, AnalysisSettings()) for margin in (0, 5, 20, 100, np.inf)]
    assert chances == sorted(set(chances))
    assert chances[0] > 0.5
    assert chances[-1] < 1
