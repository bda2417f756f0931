"""One model under refinement: macro-cycles of the relaxer, with the strategy chosen as it goes."""

import json
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rrr_cctbx.core.arrays import Complexes
from rrr_cctbx.core.journal import Stop, stopped
from rrr_cctbx.core.monitor import Monitor, Saved
from rrr_cctbx.core.options import Options
from rrr_cctbx.core.records import DisplacementModel
from rrr_cctbx.refinement import adp_choice, rigid_bodies, weights
from rrr_cctbx.refinement.adp_model import conformed
from rrr_cctbx.refinement.anchors import NO_ANCHORS, Anchors
from rrr_cctbx.refinement.leverage import Leverage, measured_leverage
from rrr_cctbx.refinement.overall_b import median_b, possible_overall_b, with_overall_b
from rrr_cctbx.refinement.relaxer import BETA, Relaxer
from rrr_cctbx.refinement.strategy import Displacements, Strategy
from rrr_cctbx.state.state import State
from rrr_cctbx.state.template import ModelTemplate
from rrr_cctbx.xray.target import XrayTarget
from rrr_cctbx.xray.transforms import Transforms

_TOLERANCE = 0.002  # χ² for each atom; the relaxer has converged once two iterations gain less
_SETTLING_ITERATIONS = 2  # after a change of the search; the relaxer never stops sooner
_MOST_CYCLES = 8  # of ``converge``
_POLISH_CYCLES = 2
_FEWEST_POLISH_ITERATIONS = 8  # in each of those
_MOST_POLISH_ITERATIONS = 12
_FINISH_ITERATIONS = 4
_OVERALL_B_STEPS = 3  # at most; one is enough unless some B values reach their floor
_OVERALL_B_TOLERANCE = 0.02  # of the median B; a smaller overall B is left in the scale
_NOTABLE_B = 0.25  # of the median B; the log tells of a larger overall B


class Settled(NamedTuple):
    """A state that the search may go on from, the target that it was measured on, and the value."""

    state: State
    xray_target: XrayTarget
    objective: float


class Refinement:
    """Holds the latest ``state`` and ``strategy``, and reports its progress to the monitor.

    A *macro-cycle* makes a new X-ray target, relaxes the state, and tunes the weights. New
    weights, a new ADP model or a new leverage take effect in the next one.
    A ``stage`` is the name under which iterations appear in the monitor's trace.
    """

    def __init__(
        self,
        state: State,
        options: Options,
        monitor: Monitor,
        earlier: "Refinement | None" = None,
    ) -> None:
        """An ``earlier`` refinement of the same crystal hands on its strategy and leverage."""
        self.state, self.options, self.monitor = state, options, monitor
        self.template: ModelTemplate = state.topology.template
        self.transforms = Transforms(self.template)
        self._xray_target: XrayTarget | None = None
        self.settings = self.template.settings
        self._user_weight = options.refine.weight  # None leaves it to the tuning
        self._iterations = options.rrr.iterations
        self._beta = BETA if options.rrr.beta is None else options.rrr.beta
        self._start = self._with_user_weight(Strategy(settings=self.settings.refinement))
        self.strategy: Strategy = self._start
        self.gains: dict[str, float] = {}  # the evidence for each ADP model
        self.leverage: Leverage | None = None  # none is known of a model that we have not refined
        if earlier is not None:
            self.leverage = earlier.leverage
            self.strategy, self.gains = earlier.upcoming, earlier.gains
        self._next: Strategy | None = None  # it takes over at the next macro-cycle
        self.anchors: Anchors = NO_ANCHORS  # once it has any, no atom may come or go
        self._gap = 0.0  # of the relaxer's latest iteration

    @property
    def xray_target(self) -> XrayTarget:
        """The one that ``renew_target`` made last, or else one for the present state."""
        if self._xray_target is None:
            self._xray_target = self._target_of(self.state)
        return self._xray_target

    @property
    def relaxer(self) -> Relaxer:
        """The relaxer for the present strategy."""
        return Relaxer(self.xray_target, self.strategy, self._beta, self.anchors)

    def renew_target(self) -> None:
        """Fit the solvent, scales and errors to the present state, and give it the overall B.

        If most atoms are fixed, the overall B stays in the scale.
        """
        self._xray_target, before = self._target_of(self.state), median_b(self.state)
        for _ in range(_OVERALL_B_STEPS if self.state.topology.fixed.mean() < 0.5 else 0):
            added = possible_overall_b(self.state, self._xray_target.overall_b(self.state))
            if abs(added) < _OVERALL_B_TOLERANCE * median_b(self.state):
                break
            self.state = with_overall_b(self.state, added, self.strategy.refines_anisotropy)
            self._xray_target = self._target_of(self.state)
        after = median_b(self.state)
        if abs(after - before) > _NOTABLE_B * before:
            self.monitor.say(
                f"The data's overall B went into the atoms: their median B was {before:.1f} Å², "
                f"and is {after:.1f} Å²."
            )

    def cycle(
        self, stage: str, iterations: int, tune: bool = True, occupancies: bool = True
    ) -> None:
        """Run one macro-cycle. It tunes the weights and refines the occupancies if asked."""
        self._relax(stage, iterations, occupancies)
        if tune:
            self._next = self._tuned()
            if self.leverage is None or not self.leverage.suits(self.state, self.strategy):
                self.leverage = measured_leverage(self.state, self.relaxer)

    def converge(self, stage: str, iterations: int, occupancies: bool = True) -> None:
        """Run macro-cycles until R-work hardly falls. Close conformers and scales settle slowly."""
        least_gain, before = self.settings.refinement.least_cycle_gain, np.inf
        for cycles in range(1, _MOST_CYCLES + 1):
            self.cycle(stage, iterations, occupancies=occupancies)
            r_work = self.xray_target.r_work(self.state)
            if r_work > (1 - least_gain) * before:
                why = Stop.WORSENING if r_work > before else Stop.CONVERGED
                stopped("Refining to convergence", why, cycles)
                return
            before = r_work
        stopped("Refining to convergence", Stop.LIMIT, _MOST_CYCLES)

    def polish(self) -> None:
        """Run the last macro-cycles, which are longer where the data are plentiful.

        Late iterations fit the softest modes, which are otherwise mostly noise.
        """
        heavy_atoms = int(np.sum(~self.state.topology.conformers.hydrogen))
        parameters_per_atom = 9 if self.strategy.displacements == "anisotropic" else 4
        parameters = max(parameters_per_atom * heavy_atoms, 1)
        data_ratio = len(self.transforms.reflections) / parameters
        wanted = self.settings.refinement.polish_iterations * data_ratio
        iterations = int(np.clip(wanted, _FEWEST_POLISH_ITERATIONS, _MOST_POLISH_ITERATIONS))
        for _ in range(_POLISH_CYCLES):
            self.cycle("polish", iterations)

    def choose_displacements(self) -> None:
        """Choose the ADP model of a refined state. The next macro-cycle puts it into effect.

        If TLS has won only because a forecast from isotropic atoms is unsure, it is refined to
        convergence, and the choice is made again.
        """
        if self.options.refine.anisotropic == "keep":
            return
        from_isotropic = not self.upcoming.refines_anisotropy
        self._choose_once()
        is_tls = self.upcoming.displacements == "tls"
        if from_isotropic and is_tls and self.gains.get("anisotropic", 0) > self.gains["tls"]:
            self.converge("displacements", _FINISH_ITERATIONS)
            self._choose_once()

    def _choose_once(self) -> None:
        self.renew_target()
        self._next, self.gains = adp_choice.choose(
            self.state, self.xray_target, self.upcoming, self._allowed(), self.options.seed
        )

    def may_be(self, displacements: Displacements) -> bool:
        """Whether the user's parameters allow that ADP model."""
        return displacements in self._allowed() and self.options.refine.anisotropic != "keep"

    def impose(self, displacements: Displacements) -> None:
        """Use that ADP model from the next macro-cycle on, and tune the weights from the start."""
        self._next = replace(self._start, displacements=displacements)

    def settled(self, state: State, own_mask: bool = False) -> Settled:
        """Another state after a short relaxation, with the scales and the strategy as they are.

        Every state gets the same number of iterations, so that two can be compared afterwards.
        With ``own_mask``, the solvent is where this state leaves room for it.
        """
        relaxer, tolerance = self.relaxer, _TOLERANCE * len(state.table)
        if own_mask:
            relaxer = replace(relaxer, xray_target=self.xray_target.with_mask_of(state))
        state = relaxer.relaxed(state, _SETTLING_ITERATIONS, tolerance, watch=self._count)
        return Settled(state, relaxer.xray_target, relaxer.objective(state))

    def unrelaxed(self, state: State) -> Settled:
        """Another state as it is, in the form that ``settled`` gives."""
        return Settled(state, self.xray_target, self.relaxer.objective(state))

    def accept(self, settled: Settled, stage: str) -> None:
        """Go on from this state and its target, and put it in the trace."""
        self.state, self._xray_target = settled.state, settled.xray_target
        self.monitor.record(stage, self.xray_target.r_work(self.state), self._gap)

    def finish(self) -> State:
        """Round the occupancies as a model file will, make TLS physical, and relax all else."""
        topology, table = self.state.topology, self.state.rounded().table.copy()
        table = rigid_bodies.projected(topology, self.strategy, table, physical=True)
        self.state = self.state.moved(table)
        self._relax("finish", _FINISH_ITERATIONS, occupancies=False, shared_adps=False)
        self.monitor.say(
            f"Weight of the restraints: {self.strategy.geometry:.2f}. "
            f"Spread of B between bonded atoms: {self.strategy.b_sigma:.0%}."
        )
        return self.state

    def displacement_model(self, tls_groups: int) -> DisplacementModel:
        """The record of the ADP model and its restraints, given the number of TLS groups."""
        strategy = self.strategy
        anisotropic = strategy.displacements == "anisotropic"
        anisotropic_waters = anisotropic and strategy.water_aniso_sigma > 0
        anisotropic_weak = anisotropic and strategy.anisotropic_weak_conformers
        heavy_atoms = max(int(np.sum(~self.state.topology.conformers.hydrogen)), 1)
        sigmas = {"bonded_b": strategy.b_sigma}
        if anisotropic:
            sigmas["bonded_shape"] = strategy.bonded_aniso_sigma
            sigmas["shape"] = strategy.aniso_sigma
        if anisotropic_waters:
            sigmas["water_shape"] = strategy.water_aniso_sigma
        return DisplacementModel(
            strategy.displacements,
            self.gains,
            anisotropic_waters,
            anisotropic_weak,
            tls_groups,
            sigmas,
            round(len(self.transforms.reflections) / heavy_atoms, 1),
        )

    def saved(self) -> Saved:
        """The arrays of a checkpoint. The next macro-cycle depends only on them and the crystal."""
        conformers = self.state.topology.conformers
        choices = self.upcoming.choices()
        chosen = json.dumps({"strategy": choices, "gains": self.gains, "leverage": self.leverage})
        return {
            "site": conformers.site,
            "letter": conformers.altloc,
            "table": self.state.table,
            "chosen": np.frombuffer(chosen.encode(), np.uint8),
        }

    def restore(self, saved: Saved) -> None:
        """Go on from what ``saved`` returned."""
        chosen = json.loads(saved["chosen"].tobytes())
        self.strategy = Strategy.of_choices(chosen["strategy"], self.settings.refinement)
        self._next = None
        self.gains = chosen["gains"]
        leverage = chosen.get("leverage")  # format 2 has none, and the next cycle measures it
        self.leverage = None if leverage is None else Leverage(*leverage)
        self._xray_target = None
        self.state = State.made(self.template, saved["site"], saved["letter"], saved["table"])

    @property
    def upcoming(self) -> Strategy:
        """The strategy that the next macro-cycle will use."""
        return self.strategy if self._next is None else self._next

    def _target_of(self, state: State) -> XrayTarget:
        unknown = np.zeros(len(self.transforms.shells.sizes))
        leverage = unknown if self.leverage is None else np.array(self.leverage.by_shell)
        return XrayTarget(self.transforms, state, leverage)

    def _tuned(self) -> Strategy:
        """The strategy with its weights tuned to the present state."""
        state, present, settings = self.state, self.strategy, self.settings.refinement
        b_sigma = weights.b_sigma(state, self.xray_target.overlaps, present.b_sigma, settings)
        geometry = weights.geometry_weight(state, present.geometry, settings)
        contacts = max(geometry, settings.least_contact_weight)
        tuned = replace(present, geometry=geometry, contacts=contacts, b_sigma=b_sigma)
        return self._with_user_weight(tuned)

    def _with_user_weight(self, strategy: Strategy) -> Strategy:
        """The strategy with the user's weight for geometry and contacts, if there is one."""
        if not self._user_weight:
            return strategy
        return replace(strategy, geometry=self._user_weight, contacts=self._user_weight)

    def _allowed(self) -> tuple[Displacements, ...]:
        """The ADP models among which the user's parameters leave a choice."""
        refine = self.options.refine
        if refine.anisotropic == "refine":
            return ("anisotropic",)
        every: tuple[Displacements, ...] = "isotropic", "tls", "anisotropic"
        return every if refine.displacements == "auto" else (refine.displacements,)

    def _relax(
        self, stage: str, iterations: int, occupancies: bool, shared_adps: bool = True
    ) -> None:
        """Put the upcoming strategy into effect, refresh the X-ray target, and relax the state."""
        self.strategy, self._next = self.upcoming, None
        only_given_anisotropy = self.options.refine.anisotropic == "refine"
        self.state = conformed(self.state, self.strategy, only_given_anisotropy)
        self.renew_target()
        state = self.state

        def watch(seconds: float, f_calc: Complexes, gap: float) -> None:
            self._count(seconds, f_calc, gap)
            self.monitor.record(stage, self.xray_target.likelihood.r_work(f_calc), gap)

        if self._iterations is not None:
            iterations = min(iterations, self._iterations)
        tolerance = _TOLERANCE * len(state.table)
        self.state = self.relaxer.relaxed(
            state, iterations, tolerance, occupancies, shared_adps, watch
        )

    def _count(self, seconds: float, f_calc: Complexes, gap: float) -> None:
        """Count an iteration of the relaxer without putting it in the trace."""
        self.monitor.count(seconds)
        self._gap = gap
