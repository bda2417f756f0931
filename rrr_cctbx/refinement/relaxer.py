"""The relaxer: RRR between the data and the restrained model, in the space of structure factors.

The metric weighs each reflection by its error. Both projections are soft (proximal), because noisy
data and a restrained model share no point:

    divide   moves x toward the expected true structure factors, as far as their errors warrant;
    concur   finds the model that minimises  restraints + ‖F_calc − y‖²,  by one tangent step: one
             map, then a descent on the local fit.

A fixed point is a minimum of the objective,  restraints − 2 ln likelihood,  in units of χ².
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from rrr_cctbx import rrr
from rrr_cctbx.core.arrays import Complexes
from rrr_cctbx.core.journal import Stop, stopped
from rrr_cctbx.refinement import parameterisation, rigid_bodies
from rrr_cctbx.refinement.anchors import NO_ANCHORS, Anchors
from rrr_cctbx.refinement.strategy import Strategy
from rrr_cctbx.refinement.target import Target, restraint_energy
from rrr_cctbx.state.state import State
from rrr_cctbx.state.table import LOG_B, OCCUPANCY
from rrr_cctbx.xray.local_fit import LocalFit
from rrr_cctbx.xray.target import XrayTarget

BETA = 1.5  # RRR's step, unless the user gives rrr.beta; docs/benchmarks.md compares others

# Damping is the factor by which the curvature of a local fit exceeds the data's.
_FIRST_DAMPING = 1.2  # above one, because the local fit only averages the data's curvature
_DAMPING_GROWTH = 1.5  # after an iteration that overshoots
_DESCENT_STEPS = 36  # of the minimiser, in one iteration
_DESCENT_TOLERANCE = 0.02  # as a fraction of the tolerance of the iteration

_CENTRING_DAMPINGS = 1.0, 2.0, 4.0, 16.0  # tried in turn
_CENTRING_STEPS = 150  # of the minimiser
_CENTRING_TOLERANCE = 0.01  # χ²
_CENTRING_RISE = 3.0  # χ²; a local fit whose minimum raises the objective by more is misleading

# It is called after each iteration with the seconds that it took, the F_calc of the present model,
# and the gap: the rms distance between the two projections, in the metric.
Watcher = Callable[[float, Complexes, float], None]


@dataclass(frozen=True)
class Relaxer:
    """Takes a state to the nearest minimum of the objective, with the scales and weights fixed."""

    xray_target: XrayTarget
    strategy: Strategy
    beta: float = BETA
    anchors: Anchors = NO_ANCHORS  # with any, it serves only states of one topology

    def objective(self, state: State) -> float:
        """The restraints' energy less twice the log likelihood of the work set, in χ²."""
        restraints = restraint_energy(state, self.strategy) + self.anchors.energy(state.table)
        return self.xray_target.agreement(state).misfit + restraints

    def relaxed(
        self,
        state: State,
        iterations: int,
        tolerance: float,
        occupancies: bool = True,
        shared_adps: bool = True,
        watch: Watcher = lambda seconds, f_calc, gap: None,
    ) -> State:
        """The state after so many iterations, or once two together gain less than ``tolerance`` χ².

        An iteration that raises the objective by more than that is undone. ``occupancies`` frees
        those, and ``shared_adps`` frees TLS and the ratio of the hydrogens' B to their parents'.
        """
        xray_target = self.xray_target
        weight, metric = xray_target.likelihood.weight, xray_target.likelihood.metric + 1e-30
        anisotropy = self.strategy.refines_anisotropy
        descent_tolerance = _DESCENT_TOLERANCE * tolerance
        # The projections read these as they change: the present state with its F_calc and the
        # expected true F, and the damping. ``concur`` leaves the model that it finds in ``trial``.
        f_calc, f_expected, _ = xray_target.agreement(state)
        damping, trial = _FIRST_DAMPING, state

        def divide(x: Complexes) -> Complexes:
            return (metric * x + weight * f_expected) / (metric + weight)

        def concur(y: Complexes) -> Complexes:
            nonlocal trial
            fit = xray_target.local_fit(state, 2 * metric * (f_calc - y), damping, anisotropy)
            trial = self._descended(
                state, fit, _DESCENT_STEPS, descent_tolerance, occupancies, shared_adps
            )
            return xray_target.agreement(trial).f_calc

        def restarted() -> Iterator[rrr.Step[Complexes]]:
            """Iterate from the x at which the present model would be a fixed point."""
            x = f_calc + weight / metric * (f_calc - f_expected)
            return rrr.iterate(x, divide, concur, self.beta)

        history, steps = [self.objective(state)], restarted()
        for done in range(1, iterations + 1):
            began = time.perf_counter()
            step = next(steps)
            value = self.objective(trial)
            if value < history[-1] + tolerance:
                state = trial
                f_calc, f_expected, _ = xray_target.agreement(state)
                history.append(value)
            else:  # it overshot, so stay, and take shorter steps
                damping *= _DAMPING_GROWTH
                steps = restarted()
            gap = np.sqrt(np.mean(metric * np.abs(step.concurred - step.divided) ** 2))
            watch(time.perf_counter() - began, f_calc, float(gap))
            if len(history) > 2 and history[-3] - history[-1] < tolerance:
                stopped("The relaxer", Stop.CONVERGED, done)
                break
        else:
            stopped("The relaxer", Stop.LIMIT, iterations)
        return state

    def centred(self, state: State) -> tuple[State, float]:
        """The minimum of a local fit about ``state``, and the damping of that fit.

        The damping is the least at which the true objective is hardly higher at that minimum.
        """
        residual, start = self.xray_target.residual(state), self.objective(state)
        anisotropy = self.strategy.refines_anisotropy
        for tries, damping in enumerate(_CENTRING_DAMPINGS, start=1):
            fit = self.xray_target.local_fit(state, residual, damping, anisotropy)
            centre = self._descended(
                state,
                fit,
                _CENTRING_STEPS,
                _CENTRING_TOLERANCE,
                occupancies=False,
                shared_adps=False,
            )
            if self.objective(centre) < start + _CENTRING_RISE:
                stopped("Centring the local fit", Stop.GOAL, tries)
                break
        else:
            stopped("Centring the local fit", Stop.EXHAUSTED, len(_CENTRING_DAMPINGS))
        return centre, damping

    def _descended(
        self,
        state: State,
        fit: LocalFit,
        steps: int,
        tolerance: float,
        occupancies: bool,
        shared_adps: bool,
    ) -> State:
        """The state after one descent on the restraints and a local fit."""
        topology, strategy = state.topology, self.strategy
        target = Target.of(state, strategy, fit, self.anchors)
        blocks = target.atom_blocks()
        if shared_adps:
            blocks += rigid_bodies.blocks(topology, strategy, state.table)
            blocks += parameterisation.riding_b(topology, state.table, fit.gradient[:, LOG_B])
        if occupancies:
            blocks += target.occupancy_blocks(fit.gradient[:, OCCUPANCY])
        table = target.descended(blocks, steps, tolerance)
        return state.stepped(rigid_bodies.projected(topology, strategy, table, physical=False))
