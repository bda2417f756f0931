"""The settings of the X-ray target, and of the choice of ADP model that it makes."""

from dataclasses import dataclass

from rrr_cctbx.core.settings.declaration import Origin, setting


@dataclass(frozen=True)
class XraySettings:
    least_bend: float = setting(
        0.2,
        "ln of the scale",
        Origin.TUNED,
        "The scale's log is straight in 1/d², unless the data ask for a quadratic term this large.",
    )
    outlier: float = setting(
        5.0,
        "σ",
        Origin.DERIVED,
        "A reflection that the model misses by more is left out. Chance gives one in 1.7 million.",
    )
    least_error: float = setting(
        0.005,
        "of a shell's rms amplitude",
        Origin.CHOSEN,
        "No model is trusted to have a smaller error than this.",
    )
    least_noise: float = setting(
        0.2,
        "of a shell's median σ²",
        Origin.CHOSEN,
        "No measurement has a smaller variance, lest one tiny σ outweigh a thousand others.",
    )
    most_leverage: float = setting(
        0.7,
        "1",
        Origin.CHOSEN,
        "A shell's leverage is capped here, since the correction for it grows without bound.",
    )

    # The choice of ADP model.
    adp_margin: float = setting(
        0.015,
        "of the plainer model's misfit",
        Origin.CHOSEN,
        "A richer ADP model must be expected to remove this much from unseen reflections.",
    )
    least_anisotropy: float = setting(
        0.15,
        "of B",
        Origin.TUNED,
        "Atoms stay isotropic if their median anisotropy would be less. Real proteins have 0.2 or "
        "more, and a tangle draws out only a few atoms.",
    )
    loosest_aniso_sigma: float = setting(
        0.21,
        "of B",
        Origin.TUNED,
        "The anisotropy of bonded atoms is restrained no more loosely. Anisotropy that has fitted "
        "noise asks for a looser σ each time.",
    )
    unrelated_aniso_gain: float = setting(
        0.15,
        "of the misfit",
        Origin.CHOSEN,
        "Anisotropy is not motion if it gains this much by being unrelated in bonded atoms.",
    )
    weak_occupancy: float = setting(
        0.3, "1", Origin.CHOSEN, "Conformers with less may stay isotropic where the others are not."
    )
