"""What a change to the model must gain, in χ², because noise alone rewards every free choice.

The numbers and their reasons are in ``core.settings.search``.
"""

from dataclasses import dataclass

from rrr_cctbx.core.settings.search import SearchSettings


@dataclass(frozen=True)
class Penalties:
    """The penalties of one search. ``null`` calibrates the first two for each crystal."""

    per_atom: float  # for each heavy atom of a new conformer
    water: float  # for a new water
    settings: SearchSettings

    @staticmethod
    def of(
        settings: SearchSettings, per_atom: float | None = None, water: float | None = None
    ) -> "Penalties":
        """Take the penalties from the settings, except for those that have been calibrated."""
        return Penalties(
            settings.atom_penalty if per_atom is None else per_atom,
            settings.water_penalty if water is None else water,
            settings,
        )

    def conformer(self, atoms: int) -> float:
        """Return the penalty for a new conformer that has this many heavy atoms."""
        return self.per_atom * (atoms + self.settings.conformer_overhead)

    @property
    def relabelling(self) -> float:
        """The penalty for a change that adds no parameter, such as an exchange of altlocs."""
        return self.settings.relabelling_penalty

    @property
    def turning(self) -> float:
        """The penalty for a flip, a turned hydroxyl or another rotamer."""
        return self.settings.turning_penalty

    @property
    def angle(self) -> float:
        """The further penalty for each torsion angle that puts an atom in a new position."""
        return self.settings.parameter_penalty

    @property
    def free_occupancy(self) -> float:
        """The penalty for refining a water's occupancy instead of holding it at 1.

        It is the least of a second water, since the flat solvent mask takes a partial one for
        whole. The null does not raise it: a water that is held too full makes holes for the null.
        """
        return self.settings.water_penalty

    @property
    def hysteresis(self) -> float:
        """The fraction of its penalty that is given back for removing something."""
        return self.settings.hysteresis
