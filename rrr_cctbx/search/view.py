"""One state of the model as moves see it, with the maps and look-ups that they share."""

import threading
import zlib
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary, WeakSet, ref

import numpy as np

from rrr_cctbx.refinement.relaxer import Relaxer
from rrr_cctbx.search.difference_map import DifferenceMap
from rrr_cctbx.search.penalties import Penalties
from rrr_cctbx.search.surroundings import Surroundings
from rrr_cctbx.state.state import State
from rrr_cctbx.xray.target import XrayTarget
from rrr_cctbx.xray.transforms import Transforms

Value = TypeVar("Value")


class Centring(NamedTuple):
    """What is needed to make again the local fit that has a view's state at its minimum."""

    reference: State  # the state about which the fit is expanded
    damping: float


class _Recent:
    """The views of one refinement that may hold maps, and its latest difference density.

    Trials and cycles of references keep old views alive, so these have to be told to let go.
    """

    def __init__(self) -> None:
        self.views: WeakSet[View] = WeakSet()
        self._density: tuple[ref[XrayTarget], DifferenceMap] | None = None

    def density(self, state: State, xray_target: XrayTarget) -> DifferenceMap:
        """Return the difference density. Each stage of a round makes its own view of one state."""
        known = self._density
        if known is None or known[0]() is not xray_target or known[1].state is not state:
            known = self._density = None  # so that its memory is free for the new one
            known = self._density = ref(xray_target), DifferenceMap(state, xray_target)
        return known[1]


_recent: WeakKeyDictionary[Transforms, _Recent] = WeakKeyDictionary()


class View:
    """A state, and what can be computed from it. Moves only read it.

    ``sign`` is −1 for the null, in which the difference density is negated. ``centred_on`` is None
    unless the view was made by ``Search.centre``. ``revision`` counts the changes that the search
    has made so far, for moves that want other random numbers after each.
    """

    def __init__(
        self,
        state: State,
        relaxer: Relaxer,
        penalties: Penalties,
        seed: list[int],
        sign: float = 1.0,
        revision: int = 0,
    ) -> None:
        self.state = state
        self.relaxer = relaxer
        self.penalties = penalties
        self.topology = state.topology
        self.conformers = state.topology.conformers
        self.template = state.topology.template
        self.settings = self.template.settings
        self.centred_on: Centring | None = None
        self.revision = revision
        self._seed = seed
        self.sign = sign
        self._shared: dict[Callable, Any] = {}
        self._lock = threading.RLock()
        self._recent = _recent.setdefault(relaxer.xray_target.transforms, _Recent())
        for earlier in self._recent.views:
            if earlier.state is not state:
                earlier._shared = {}  # noqa: SLF001
        self._recent.views.add(self)

    def negated(self, penalties: Penalties) -> "View":
        """Return a view of the same state in which the difference density has the other sign."""
        return View(self.state, self.relaxer, penalties, self._seed, -self.sign)

    def shared(self, make: Callable[["View"], Value]) -> Value:
        """Return ``make(self)``, which is computed for the first move that asks and then kept.

        It is kept only until there is a view of another state.
        """
        if make not in self._shared:
            with self._lock:
                if make not in self._shared:
                    self._shared[make] = make(self)
        return self._shared[make]

    @property
    def density(self) -> DifferenceMap:
        """The state's difference density."""
        return self.shared(View._density)

    @property
    def surroundings(self) -> Surroundings:
        """The atoms of the crystal in and around the model."""
        return self.shared(View._surroundings)

    def random(self, key: Hashable) -> np.random.Generator:
        """Return a generator that depends on the key and the seed, and not on who asks first."""
        return np.random.default_rng([*self._seed, zlib.crc32(repr(key).encode())])

    def _density(self) -> DifferenceMap:
        density = self._recent.density(self.state, self.relaxer.xray_target)
        return density if self.sign > 0 else density.negated()

    def _surroundings(self) -> Surroundings:
        return Surroundings(self.state)
