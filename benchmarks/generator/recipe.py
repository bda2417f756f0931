"""What kind of crystal to make."""

from dataclasses import dataclass, field
from typing import Any

from cctbx import sgtbx
from libtbx.utils import Sorry


def _option(default: Any, text: str) -> Any:
    return field(default=default, metadata={"help": text})


@dataclass(frozen=True)
class Recipe:
    """The same recipe always gives the same crystal."""

    seed: int = _option(0, "of every random choice")
    space_group: str = _option("P212121", "any group that a protein can take")
    residues: int = _option(24, "in each chain")
    chains: int = _option(1, "in the asymmetric unit")
    solvent: float = _option(0.45, "share of the cell; raised if the chains do not fit")
    disulfides: int = _option(1, "at most, for each chain; made where the fold allows")
    waters: float = _option(0.8, "for each residue")
    occupancies: tuple[float, ...] = _option((0.5, 0.5), "of the conformers")
    split: float = _option(1.0, "share of the residues that have conformers")
    separation: float = _option(0.5, "median distance between conformers, Å")
    rotamers: float = _option(0.15, "share of the split residues tried in a second rotamer")
    resolution: float = _option(1.1, "Å")
    noise: float = _option(0.03, "R of the amplitudes against their true values")
    phases: bool = _option(False, "whether the data carry the true phases")
    swapped_atoms: int = _option(2, "single atoms tangled in each chain")
    swapped_side_chains: int = _option(2, "side chains tangled in each chain")
    swapped_stretches: int = _option(1, "runs of residues tangled in each chain")

    def __post_init__(self) -> None:
        for name, (low, high) in _BOUNDS.items():
            if not low <= getattr(self, name) <= high:
                raise Sorry(f"{name} must lie between {low} and {high}.")
        if not 2 <= len(self.occupancies) <= 5 or min(self.occupancies) <= 0:
            raise Sorry("occupancies must be two to five positive numbers.")
        if abs(sum(self.occupancies) - 1) > 0.011:
            raise Sorry("occupancies must sum to 1.")
        try:
            chiral = sgtbx.space_group_info(self.space_group).group().is_chiral()
        except RuntimeError:
            raise Sorry(f"{self.space_group} is not a space group.") from None
        if not chiral:
            raise Sorry(f"A protein cannot crystallise in {self.space_group}.")


_BOUNDS = {
    "seed": (0, 2**63),
    "residues": (4, 200),
    "chains": (1, 62),
    "solvent": (0.3, 0.9),
    "disulfides": (0, 20),
    "waters": (0, 3),
    "split": (0.05, 1),
    "separation": (0.05, 1.5),
    "rotamers": (0, 1),
    "resolution": (0.6, 4),
    "noise": (0.001, 0.5),
    "swapped_atoms": (0, 1000),
    "swapped_side_chains": (0, 200),
    "swapped_stretches": (0, 200),
}
