"""The end of a run: the model is polished, and an account is given of it.

The atoms have two orders here. The analyses work on the *searched* model, which is the state that
the macro-cycles ended on. The outcome's indices are into the *output*, the final hierarchy.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rrr_cctbx.analysis.alternates import alternates
from rrr_cctbx.analysis.certainty import certainty
from rrr_cctbx.analysis.crossings import crossings
from rrr_cctbx.analysis.floor import remove_improbable
from rrr_cctbx.analysis.rebuilt import rebuilt_side_chains
from rrr_cctbx.analysis.unexplained import unexplained
from rrr_cctbx.analysis.waters import waters
from rrr_cctbx.core.arrays import Floats, Ints
from rrr_cctbx.core.records import (
    Alternate,
    DisplacementModel,
    Network,
    RebuiltSideChain,
    Unexplained,
    Water,
)
from rrr_cctbx.model.conformers import Conformers
from rrr_cctbx.model.rotamers import rotamers_of
from rrr_cctbx.model.tls import TlsGroup
from rrr_cctbx.protocols.context import RunContext
from rrr_cctbx.protocols.given import Given, Hierarchy
from rrr_cctbx.protocols.major_first import put_major_first
from rrr_cctbx.protocols.outcome import Outcome
from rrr_cctbx.protocols.restoring import keep_input_where_unsure
from rrr_cctbx.protocols.reviewing import warn_of_unmet_choices
from rrr_cctbx.refinement import rigid_bodies
from rrr_cctbx.refinement.anchors import NO_ANCHORS, Anchors
from rrr_cctbx.refinement.refinement import Refinement
from rrr_cctbx.search.best_map import BestMap
from rrr_cctbx.search.engine import Search
from rrr_cctbx.search.moves.water_altlocs import WATER_ALTLOCS
from rrr_cctbx.search.view import View
from rrr_cctbx.state.constrained_groups import constrained_groups
from rrr_cctbx.state.export import exported
from rrr_cctbx.state.state import State
from rrr_cctbx.state.table import OCCUPANCY
from rrr_cctbx.state.template import ModelTemplate

_OCCUPANCY_DECIMALS = 2  # as a model file has them
_B_DECIMALS = 2  # likewise


class _Output(NamedTuple):
    """The final model, and how its atoms relate to the searched model's."""

    hierarchy: Hierarchy
    searched_atom: Ints  # for each atom of the output
    output_atom: Ints  # for each atom of the searched model
    xyz: Floats  # in the output's order
    occupancies: Floats  # likewise
    view: View  # of the final state
    tls: tuple[TlsGroup, ...]
    displacements: DisplacementModel
    leverage: Floats
    constrained_groups: tuple[tuple[tuple[int, ...], ...], ...]
    unexplained: tuple[Unexplained, ...]

    def renumbered(self, searched_atoms: tuple[int, ...]) -> tuple[int, ...]:
        """Return the indices that some atoms of the searched model have in the output."""
        return tuple(sorted(self.output_atom[list(searched_atoms)].tolist()))


def finish(
    context: RunContext,
    search: Search | None = None,
    anchors_of: Callable[[State], Anchors] = lambda state: NO_ANCHORS,
) -> Outcome:
    """Finish the model, and say what became of the input.

    ``search`` is the run's last, which must have been thorough: its record supplies the rivals.
    The input's altlocs are first put back wherever that is cheap. Without it, no group is sure.
    Then the conformers and waters that the run has built are held to the floor on probability.
    ``anchors_of`` gives the anchors under which the model is polished.
    """
    given, floor = context.given, context.options.split.least_probability
    if search is not None:
        before, _ = _compared_with_input(given, search.view)
        keep_input_where_unsure(search, before)
        search.improve(WATER_ALTLOCS)
        if context.may_add_atoms:
            remove_improbable(search, floor)
            context.remember_edits(search)
    view = context.search(0).view if search is None else search.view
    before, rebuilt = _compared_with_input(given, view)
    searched = context.refinement.state
    found: tuple[Alternate, ...] = ()
    found_waters: tuple[Water, ...] = ()
    if search is not None and context.may_add_atoms:
        found, found_waters = alternates(search, floor), waters(search, floor)

    output = _polished(context, anchors_of)
    after = output.xyz[output.output_atom]
    conformers = Conformers.of(output.hierarchy)
    names = _residue_names(searched, conformers, output.searched_atom)
    networks: tuple[Network, ...] = ()
    if search is None:
        groups = crossings(searched.topology.conformers, before, after)
    else:
        groups, networks = certainty(search, before, after, names)
    reasons = {
        (edit.action, names[edit.residue]): why for edit, why in context.memory.reasons.items()
    }
    built: list[Alternate | Water] = [*found, *found_waters]
    new = {atom for each in built if each.new for atom in output.renumbered(each.atoms)}
    return Outcome(
        output.hierarchy,
        groups=tuple(replace(each, atoms=output.renumbered(each.atoms)) for each in groups),
        edits=given.edits(conformers, reasons, new),
        rebuilt=tuple(replace(each, atoms=output.renumbered(each.atoms)) for each in rebuilt),
        tls=output.tls,
        displacements=output.displacements,
        leverage=output.leverage,
        constrained_groups=output.constrained_groups,
        networks=networks,
        alternates=_alternates_in_output(found, output),
        relabelled_waters=given.relabelled_waters(conformers),
        unexplained=output.unexplained,
        waters=_waters_in_output(found_waters, output, conformers),
    )


def _compared_with_input(given: Given, view: View) -> tuple[Floats, tuple[RebuiltSideChain, ...]]:
    """Return where the input has each atom, and the side chains that have been rebuilt.

    Nothing is left of the input's altlocs in a rebuilt side chain. Its atoms are given their
    present positions, so that its altlocs count as unchanged. So do those of a site whose set of
    altlocs is not the input's, which gets zeros.
    """
    before = given.xyz(view.conformers)
    rebuilt = rebuilt_side_chains(view, before)
    atoms = [atom for side_chain in rebuilt for atom in side_chain.atoms]
    before[atoms] = view.state.xyz[atoms]
    return before, rebuilt


def _polished(context: RunContext, anchors_of: Callable[[State], Anchors]) -> _Output:
    """Run the final cycles."""
    refinement, searched_atom = context.refinement, None
    if context.shared_targets:
        hierarchy, searched_atom = exported(refinement.state)
        refinement = _with_own_targets(context, hierarchy)
        refinement.anchors = anchors_of(refinement.state)
        refinement.polish()
    final = refinement.finish()
    hierarchy, final_atom = exported(final)
    if searched_atom is None:
        searched_atom = final_atom
    if context.may_add_atoms:
        pinned = _with_fixed_altlocs(context)
        former = put_major_first(hierarchy, final, final_atom, pinned)
        final_atom, searched_atom = final_atom[former], searched_atom[former]
    warn_of_unmet_choices(final, context.may_add_atoms, context.monitor)
    tls = rigid_bodies.tls_groups(final.topology, refinement.strategy, final.table)
    return _Output(
        hierarchy=hierarchy,
        searched_atom=searched_atom,
        output_atom=np.argsort(searched_atom),
        xyz=final.xyz[final_atom],
        occupancies=final.table[final_atom, OCCUPANCY].round(_OCCUPANCY_DECIMALS),
        view=Search(refinement, [context.options.seed]).view,
        tls=tuple(replace(group, atoms=group.atoms[final_atom]) for group in tls),
        displacements=refinement.displacement_model(len(tls)),
        leverage=refinement.xray_target.leverage,
        constrained_groups=constrained_groups(final, final_atom),
        unexplained=unexplained(
            final, refinement.xray_target, Conformers.of(hierarchy), np.argsort(final_atom)
        ),
    )


def _with_fixed_altlocs(context: RunContext) -> set[str]:
    """Name the residues whose altlocs are the user's, or tell which conformer has a disulfide."""
    template = context.refinement.template
    prototypes = template.prototypes
    fixed = (prototypes.altloc >= 0) | np.isin(prototypes.site, template.broken_bonds)
    return set(prototypes.residue_names[fixed])


def _with_own_targets(context: RunContext, hierarchy: Hierarchy) -> Refinement:
    """Restrain the searched model anew, and carry on its refinement.

    The backbone's target values depend on its conformation. The search needed them shared, and now
    each conformer gets its own.
    """
    options, earlier = context.options, context.refinement
    crystal = context.given.crystal(hierarchy)
    template = ModelTemplate(crystal, options.refine.occupancies, settings=options.settings)
    return Refinement(State.given(template), options, context.monitor, earlier)


def _residue_names(searched: State, output: Conformers, searched_atom: Ints) -> dict[int, str]:
    """Name each residue, by its index: as in the output, or as in the input if it has gone."""
    prototypes = searched.topology.template.prototypes
    residues = searched.topology.conformers.residue[searched_atom]
    in_input = dict(zip(prototypes.residue.tolist(), prototypes.residue_names, strict=True))
    in_output = dict(zip(residues.tolist(), output.residue_names, strict=True))
    return in_input | in_output


def _alternates_in_output(found: tuple[Alternate, ...], output: _Output) -> tuple[Alternate, ...]:
    """Give the conformers the altlocs, occupancies and rotamers that they have in the output."""
    if not found:
        return ()
    atoms, in_output = output.hierarchy.atoms(), []
    rotamers = {
        (each.residue_group.memory_id(), each.altloc): each.rotamer.name
        for each in rotamers_of(output.hierarchy)
    }
    for alternate in found:
        own = output.renumbered(alternate.atoms)
        group = atoms[own[0]].parent()
        in_output.append(
            replace(
                alternate,
                atoms=own,
                altloc=group.altloc,
                occupancy=float(output.occupancies[own[0]]),
                rotamer=rotamers.get((group.parent().memory_id(), group.altloc)),
            )
        )
    return tuple(in_output)


def _waters_in_output(
    found: tuple[Water, ...], output: _Output, conformers: Conformers
) -> tuple[Water, ...]:
    """Give the waters the names, values and heights that they have in the output, and its order."""
    if not found:
        return ()
    atoms, in_output = output.hierarchy.atoms(), []
    heights = BestMap(output.view)(output.xyz)
    for water in found:
        own = tuple(output.output_atom[list(water.atoms)].tolist())
        oxygen = own[0]
        in_output.append(
            replace(
                water,
                residue=conformers.residue_names[oxygen],
                altloc=atoms[oxygen].parent().altloc.strip(),
                atoms=own,
                occupancy=round(atoms[oxygen].occ, _OCCUPANCY_DECIMALS),
                b=round(atoms[oxygen].b, _B_DECIMALS),
                height=float(heights[oxygen]),
            )
        )
    return tuple(sorted(in_output, key=lambda water: water.atoms))
