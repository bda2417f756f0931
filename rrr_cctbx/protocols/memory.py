"""What a protocol carries from one macro-cycle to the next, besides the model and its weights."""

import json
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rrr_cctbx.core.settings.search import SearchSettings
from rrr_cctbx.search.penalties import Penalties


class ResidueEdit(NamedTuple):
    """A residue's gain or loss of atoms."""

    action: str  # "added" or "removed"
    residue: int  # its index in the template


@dataclass
class Memory:
    """A protocol's own state, which each checkpoint holds. None stands for "not yet set"."""

    # Why each residue last gained atoms, and why it last lost some.
    reasons: dict[ResidueEdit, str] = field(default_factory=dict)
    water_penalty: float | None = None  # χ² for a new water, from the null
    per_atom_penalty: float | None = None  # χ² for each atom of a new conformer, from the null
    settled: bool | None = None  # whether the latest round of ``split.py`` gained little
    given_up: dict[str, list[int]] = field(default_factory=dict)  # see ``Search``

    def penalties(self, settings: SearchSettings) -> Penalties:
        """Return the penalties for a search, with the settings' own where no null has been run."""
        return Penalties.of(settings, self.per_atom_penalty, self.water_penalty)

    def packed(self) -> NDArray[np.uint8]:
        """Return the bytes of the JSON that a checkpoint holds, whose keys format 2 has fixed.

        For example: {"reasons": {"added 17": "…"}, "prices": {"water": 16.0}, "settled": false}
        """
        reasons = {f"{edit.action} {edit.residue}": why for edit, why in self.reasons.items()}
        record: dict[str, Any] = {"reasons": reasons, "prices": self._measured_penalties()}
        if self.given_up:  # from format 3 on
            record["given_up"] = self.given_up
        if self.settled is not None:
            record["settled"] = self.settled
        return np.frombuffer(json.dumps(record).encode(), np.uint8)

    @staticmethod
    def unpacked(packed: NDArray[np.uint8]) -> "Memory":
        """Read what ``packed`` has written."""
        record, reasons = json.loads(packed.tobytes()), {}
        for key, why in record["reasons"].items():
            action, residue = key.split()
            reasons[ResidueEdit(action, int(residue))] = why
        return Memory(
            reasons=reasons,
            water_penalty=record["prices"].get("water"),
            per_atom_penalty=record["prices"].get("per_atom"),
            settled=record.get("settled"),
            given_up=record.get("given_up", {}),
        )

    def _measured_penalties(self) -> dict[str, float]:
        penalties = {"water": self.water_penalty, "per_atom": self.per_atom_penalty}
        return {name: value for name, value in penalties.items() if value is not None}
