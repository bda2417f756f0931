"""What the engine needs from a kind of move: a ``MoveKind`` proposes moves, which yield trials."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rrr_cctbx.core.arrays import Ints
from rrr_cctbx.search.view import View
from rrr_cctbx.state.state import Change


@dataclass(frozen=True, eq=False)
class Trial:
    """One outcome of a move, with what is known of its cost.

    Attributes:
        move: The move that offered it.
        change: The atoms that some sites would have.
        cost: The rise of the objective, in χ².
        error_bound: By how much relaxing against the data may lower the cost, in χ². Zero means
            that the cost is final.
        core: The sites that the trial is about. The change may also nudge others.
        free: The sites that move when it is relaxed. They include all whose density it changes.
        reason: Why it adds or removes atoms, in words for the user.
        trusted: Whether it may be taken on its estimated cost, without having been relaxed.
        penalty: What it must gain, in χ². The engine fills this in from ``Move.penalty``.
        turned: The sites of the core at which two conformers would change sides, so that each
            altloc goes to where the other was. The engine fills this in too.
        forbidden: Whether it goes against the user's review. The engine fills this in too.
    """

    move: "Move"
    change: Change
    cost: float
    error_bound: float
    core: Ints
    free: Ints
    reason: str = ""
    trusted: bool = False
    penalty: float = 0.0
    turned: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    forbidden: bool = False

    @staticmethod
    def of(
        move: "Move", change: Change, cost: float, error_bound: float, reason: str = ""
    ) -> "Trial":
        """Make a trial in which every site of the change is both in the core and free."""
        return Trial(move, change, cost, error_bound, change.cleared, change.cleared, reason)

    @property
    def total(self) -> float:
        """The cost plus the penalty, which is negative for a gain."""
        return self.cost + self.penalty

    @property
    def may_be_taken(self) -> bool:
        """Whether it is allowed and a gain, by a cost that is either final or trusted."""
        return not self.forbidden and self.total < 0 and (self.trusted or self.error_bound == 0)

    @property
    def is_close_call(self) -> bool:
        """Whether its cost is an estimate, and relaxing might show it to be a gain."""
        return not self.forbidden and self.error_bound > 0 and self.total < self.error_bound


class Move(ABC):
    """Something to try at one place in the model.

    Moves are screened in parallel, perhaps in other processes, so their methods change nothing.

    Attributes:
        key: Names the move in the engine's record. Equal moves have equal keys in every round.
        urgent: Whether to screen it before the others, because taking it would outdate them.
        place: Some sites, if the move is to be given up once it has fallen far short. It is then
            tried again only after a change at one of them, or next to it.
    """

    key: Hashable
    urgent = False
    place: Sequence[int] = ()

    @abstractmethod
    def screen(self, view: View) -> Iterable[Trial]:
        """Yield the move's likeliest outcomes, with costs that are quick to estimate."""

    @abstractmethod
    def penalty(self, view: View, trial: Trial) -> float:
        """Return what one of its trials must gain, in χ².

        It is negative if the trial simplifies the model. It is asked for again once the trial has
        been relaxed, and is infinite if nothing is left of what the move set out to do.
        """


class MoveKind(NamedTuple):
    """A kind of move, and how ``Search.improve`` is to treat it.

    Attributes:
        propose: Lists the moves of this kind for a model.
        rounds: The most rounds of proposing and taking, in one call of ``Search.improve``.
        effort: How many sites may be relaxed in close calls, for each atom of the model, before
            the search gives up.
        exchanges_altlocs: Whether its moves are exchanges of altlocs. Each round then starts with
            ``Search.centre``, which also loosens the restraints that favour the present altlocs.
        frozen: Whether its trials are taken without relaxing the whole model afterwards.
    """

    propose: Callable[[View], Iterable[Move]]
    rounds: int = 3
    effort: float = np.inf
    exchanges_altlocs: bool = False
    frozen: bool = False

    @property
    def name(self) -> str:
        """What the journal calls it: the name of the function that proposes its moves."""
        name = getattr(self.propose, "__name__", "")
        return name.strip("_").replace("_", " ") if name.isidentifier() else "unnamed moves"
