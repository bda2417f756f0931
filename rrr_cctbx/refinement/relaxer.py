"""RRR between the data and the restrained model, in the space of structure factors.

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
from rrr_cctbx.numerics.arrays import Complexes
from rrr_cctbx.refinement import parameterisation, rigid_bodies
from rrr_cctbx.refinement.diffraction import Diffraction
from rrr_cctbx.refinement.landscape import Landscape, restraint_energy
from rrr_cctbx.refinement.local_fit import LocalFit
from rrr_cctbx.refinement.state import State
from rrr_cctbx.refinement.strategy import Strategy
from rrr_cctbx.refinement.table import LOG_B, OCCUPANCY

BETA = 1.5
_CAUTION = 1.2  # the local fit is this much stiffer than the data, whose stiffness it only averages
_ASTRAY = 3.0  # χ²
_STEPS = 36  # of one descent

# Called after each iteration with its seconds, the best F_calc so far, and the gap.
Watcher = Callable[[float, Complexes, float], None]


@dataclass(frozen=True)
class Relaxer:
    diffraction: Diffraction
    strategy: Strategy
    beta: float = BETA

    def objective(self, state: State) -> float:
        return self.diffraction.agreement(state).misfit + restraint_energy(state, self.strategy)

    def relaxed(
        self,
        state: State,
        iterations: int,
        tolerance: float,
        occupancies: bool = True,
        bodies: bool = True,
        watch: Watcher = lambda seconds, f_calc, gap: None,
    ) -> State:
        """Iterate until two iterations gain less than ``tolerance``.

        ``bodies`` frees the displacements that many atoms share: TLS, and the hydrogens' excess B.
        """
        diffraction, caution, tried = self.diffraction, _CAUTION, state
        weight, metric = diffraction.likelihood.weight, diffraction.likelihood.metric + 1e-30
        shapes = self.strategy.refines_shapes
        model, target, _ = diffraction.agreement(state)

        def divide(x: Complexes) -> Complexes:
            return (metric * x + weight * target) / (metric + weight)

        def concur(y: Complexes) -> Complexes:
            nonlocal tried
            fit = diffraction.local_fit(state, 2 * metric * (model - y), caution, shapes)
            tried = self._descended(state, fit, _STEPS, 0.02 * tolerance, occupancies, bodies)
            return diffraction.agreement(tried).f_calc

        def restart() -> Iterator[rrr.Step[Complexes]]:
            """From the point at which the present model would be a fixed point."""
            x = model + weight / metric * (model - target)
            return rrr.iterate(x, divide, concur, self.beta)

        history, steps = [self.objective(state)], restart()
        for _ in range(iterations):
            began, step = time.perf_counter(), next(steps)
            if (value := self.objective(tried)) < history[-1] + tolerance:
                state, (model, target, _) = tried, diffraction.agreement(tried)
                history.append(value)
            else:  # overshot: stay, and take shorter steps
                caution, steps = 1.5 * caution, restart()
            gap = np.sqrt(np.mean(metric * np.abs(step.concurred - step.divided) ** 2))
            watch(time.perf_counter() - began, model, float(gap))
            if len(history) > 2 and history[-3] - history[-1] < tolerance:
                break
        return state

    def centred(self, state: State) -> tuple[State, float]:
        """The minimum of a local fit about ``state`` that does not lead astray, and its caution."""
        residual, start = self.diffraction.residual(state), self.objective(state)
        for caution in 1.0, 2.0, 4.0, 16.0:
            fit = self.diffraction.local_fit(state, residual, caution, self.strategy.refines_shapes)
            centre = self._descended(state, fit, 150, 0.01, occupancies=False, bodies=False)
            if self.objective(centre) < start + _ASTRAY:
                break
        return centre, caution

    def _descended(
        self,
        state: State,
        fit: LocalFit,
        steps: int,
        tolerance: float,
        occupancies: bool,
        bodies: bool,
    ) -> State:
        topology, strategy = state.topology, self.strategy
        landscape = Landscape.of(state, strategy, fit)
        blocks = landscape.atom_blocks()
        if bodies:
            blocks += rigid_bodies.blocks(topology, strategy, state.table)
            blocks += parameterisation.riding_b(topology, state.table, fit.slope[:, LOG_B])
        if occupancies:
            blocks += landscape.occupancy_blocks(fit.slope[:, OCCUPANCY])
        table = landscape.descended(blocks, steps, tolerance)
        return state.moved(rigid_bodies.projected(topology, strategy, table, physical=False))
