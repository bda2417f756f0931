"""The work reflections, and what they say of any state of one model."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rrr_cctbx.crystal.atoms import Atoms
from rrr_cctbx.crystal.scaling import Scaling
from rrr_cctbx.density.fast import FastEngine
from rrr_cctbx.density.point_map import PointMaps
from rrr_cctbx.numerics.arrays import Complexes, Floats, Ints
from rrr_cctbx.refinement.chemistry import Chemistry
from rrr_cctbx.refinement.likelihood import Likelihood
from rrr_cctbx.refinement.local_fit import LocalFit
from rrr_cctbx.refinement.overlaps import Overlaps
from rrr_cctbx.refinement.scatterers import Scatterers
from rrr_cctbx.refinement.state import State
from rrr_cctbx.refinement.table import BASIS, LOG_B, OCCUPANCY, SHAPE, as_atoms
from rrr_cctbx.refinement.topology import Topology


class Agreement(NamedTuple):
    """Of one state with the data."""

    f_calc: Complexes
    target: Complexes  # the expected true F_calc
    misfit: float  # −2 ln likelihood, up to a constant


class Diffraction:
    """``refresh`` alone changes what it says. It serves one thread at a time."""

    def __init__(self, chemistry: Chemistry, scaling: Scaling | None = None) -> None:
        """The ``scaling`` of another model of the crystal will do: ``refresh`` corrects it."""
        crystal = chemistry.crystal
        self.scatterers = Scatterers(crystal, chemistry.spare)
        self.scaling: Scaling = scaling or Scaling(crystal.observations, crystal.structure())
        self.likelihood = Likelihood(self.scaling)
        self._prototypes = FastEngine(
            self.scatterers.structure, self.scaling.indices.reshape(-1, 3)
        )
        self._engine: tuple[Topology, FastEngine] | None = None
        self._mask: tuple[tuple[bytes, ...], Complexes] | None = None
        self._known: list[tuple[State, Agreement]] = []

    @cached_property
    def point_maps(self) -> PointMaps:
        return PointMaps(self.scatterers.structure, self.scaling.indices.reshape(-1, 3))

    def refresh(self, state: State) -> None:
        """Bring the solvent mask, the scales and the error model up to date with a state."""
        likelihood, scatterers, topology = self.likelihood, self.scatterers, state.topology
        heavy = ~topology.conformers.hydrogen
        like, table = topology.like[heavy], state.table[heavy]
        key = like.tobytes(), table[:, :3].tobytes(), (table[:, OCCUPANCY] > 0).tobytes()
        if self._mask is None or self._mask[0] != key:
            self._mask = key, self.scaling.f_mask(scatterers.placed(like, table))
        f_calc = self.f_calc(state)
        likelihood.fit(f_calc, self._mask[1])
        self._known = [(state, Agreement(f_calc, *likelihood.target(f_calc)))]
        b = float(np.exp(np.median(state.table[:, LOG_B])))
        self.overlaps = Overlaps(scatterers, likelihood.s_squared, likelihood.metric.sum(axis=0), b)

    def f_calc(self, state: State) -> Complexes:
        for known, agreement in self._known:
            if known is state:
                return agreement.f_calc
        values = self.engine(state.topology).structure_factors(state.atoms())
        return values.reshape(self.scaling.indices.shape[:2])

    def agreement(self, state: State) -> Agreement:
        found = next((agreement for known, agreement in self._known if known is state), None)
        if found is None:
            f_calc = self.f_calc(state)
            found = Agreement(f_calc, *self.likelihood.target(f_calc))
            self._known = [(state, found), *self._known[:2]]
        return found

    def residual(self, state: State) -> Complexes:
        """The derivatives of the misfit with respect to F_calc."""
        f_calc, target, _ = self.agreement(state)
        return 2 * self.likelihood.weight * (f_calc - target)

    def engine(self, topology: Topology) -> FastEngine:
        if self._engine is None or self._engine[0] is not topology:
            engine = self._prototypes.of_atoms(self.scatterers.index[topology.like])
            self._engine = topology, engine
        return self._engine[1]

    def slopes(self, topology: Topology, table: Floats, residual: Complexes) -> Floats:
        """Of the misfit by each entry of the table, for each atom at unit occupancy."""
        atoms: Atoms = replace(as_atoms(table), occupancy=np.ones(len(table)))
        samples = self.engine(topology).map(atoms, residual.ravel())(atoms)
        by_tensor, slope = samples.by_tensor(), np.zeros(table.shape)
        slope[:, :3], slope[:, OCCUPANCY] = samples.slope, samples.value
        slope[:, SHAPE] = atoms.b[:, None] * by_tensor @ BASIS.T
        slope[:, LOG_B] = atoms.b * by_tensor[:, :3].sum(axis=1)
        slope[:, LOG_B] += np.sum(slope[:, SHAPE] * table[:, SHAPE], axis=1)
        return slope

    def local_fit(
        self,
        state: State,
        residual: Complexes,
        caution: float = 1.0,
        shapes: bool = False,
        empty: tuple[Floats, Ints] | None = None,
    ) -> LocalFit:
        """About a state, ``caution`` times as stiff as the data. It follows ``shapes`` if asked.

        ``empty`` is another table and some atoms: there is an empty place where it has each.
        """
        topology, places, size = state.topology, state.table, len(state.table)
        slope, atom = self.slopes(topology, places, residual), np.arange(size)
        if empty is not None:
            table, chosen = empty
            slope = np.vstack([slope, self.slopes(topology, table, residual)[chosen]])
            places, atom = np.vstack([places, table[chosen]]), np.append(atom, chosen)
            places[size:, OCCUPANCY] = 0
        overlaps = self.overlaps(places, atom, topology.conformers, topology.like, caution)
        return LocalFit.of(places, slope, *overlaps, size, shapes)
