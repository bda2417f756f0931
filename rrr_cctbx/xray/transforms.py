"""The structure factors of any state of one model, at the work reflections."""

from functools import cached_property

from rrr_cctbx.core.arrays import Complexes
from rrr_cctbx.density.fast import FastEngine
from rrr_cctbx.density.point_map import PointMaps
from rrr_cctbx.density.solvent import SolventMask
from rrr_cctbx.state.state import State
from rrr_cctbx.state.table import OCCUPANCY
from rrr_cctbx.state.template import ModelTemplate
from rrr_cctbx.state.topology import Topology
from rrr_cctbx.xray.reflections import Reflections
from rrr_cctbx.xray.scatterers import Scatterers
from rrr_cctbx.xray.shells import Shells


class Transforms:
    """The engines and the mask of a run. It keeps the latest of what is slow to make.

    It serves one thread at a time.
    """

    def __init__(self, template: ModelTemplate) -> None:
        self.scatterers = Scatterers(
            template.crystal, template.spare_waters, template.special_spares
        )
        self.reflections = Reflections.work(template.crystal.observations)
        self.shells = Shells(self.reflections.s_squared)
        self._indices = self.reflections.indices.reshape(-1, 3)
        self._of_prototypes = FastEngine(self.scatterers.structure, self._indices)
        self.mask = SolventMask(self.scatterers.structure, self._indices)
        self._engine: tuple[Topology, FastEngine] | None = None
        self._f_calc: tuple[State, Complexes] | None = None
        self._f_mask: tuple[tuple[bytes, ...], Complexes] | None = None

    @cached_property
    def point_maps(self) -> PointMaps:
        return PointMaps(self.scatterers.structure, self._indices)

    @cached_property
    def solvent_maps(self) -> PointMaps:
        """The same for the reflections that have a solvent term."""
        return PointMaps(self.scatterers.structure, self._indices[self.mask.has_solvent])

    def engine(self, topology: Topology) -> FastEngine:
        if self._engine is None or self._engine[0] is not topology:
            scatterers = self.scatterers.index[topology.prototype_index]
            self._engine = topology, self._of_prototypes.of_atoms(scatterers)
        return self._engine[1]

    def f_calc(self, state: State) -> Complexes:
        if self._f_calc is None or self._f_calc[0] is not state:
            values = self.engine(state.topology).structure_factors(state.atoms())
            self._f_calc = state, values.reshape(self.reflections.indices.shape[:2])
        return self._f_calc[1]

    def f_mask(self, state: State) -> Complexes:
        """The transform of the solvent region, which depends only on where heavy atoms are."""
        heavy = ~state.topology.conformers.hydrogen & (state.table[:, OCCUPANCY] > 0)
        xyz, radii = state.xyz[heavy], self.scatterers.radius[state.topology.prototype_index[heavy]]
        key = xyz.tobytes(), radii.tobytes()
        if self._f_mask is None or self._f_mask[0] != key:
            values = self.mask.transform(xyz, radii)
            self._f_mask = key, values.reshape(self.reflections.indices.shape[:2])
        return self._f_mask[1]
