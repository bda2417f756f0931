"""The settings of the search engine and its penalties."""

from dataclasses import dataclass

from rrr_cctbx.core.settings.declaration import Origin, setting


@dataclass(frozen=True)
class SearchSettings:
    """``rrr_cctbx.search`` defines the terms that are used here."""

    # What a change must gain.
    relabelling_penalty: float = setting(
        1.0,
        "χ²",
        Origin.CHOSEN,
        "The penalty for a change that adds no parameter, such as an exchange of altlocs. It only "
        "keeps the search from going in circles.",
    )
    turning_penalty: float = setting(
        6.0,
        "χ²",
        Origin.DERIVED,
        "The penalty for a flip, a turned hydroxyl or a rotamer, and for leaving the input's "
        "altlocs: 2 ln 20, for odds of 20:1.",
    )
    parameter_penalty: float = setting(
        4.0,
        "χ²",
        Origin.CHOSEN,
        "The penalty for one more free torsion angle: twice that of Akaike's criterion.",
    )
    atom_penalty: float = setting(
        3.0,
        "χ²",
        Origin.CHOSEN,
        "The penalty for each heavy atom of a new conformer, until the null has calibrated it.",
    )
    conformer_overhead: int = setting(
        6,
        "atoms",
        Origin.CHOSEN,
        "A new conformer is penalised for this many atoms more than it has, which pays for its "
        "occupancy and for its being the best of many that were tried.",
    )
    water_penalty: float = setting(
        14.0,
        "χ²",
        Origin.TUNED,
        "The penalty for a new water, which is the gain from a 3.7 σ peak. The null may raise it.",
    )
    hysteresis: float = setting(
        0.6,
        "1",
        Origin.CHOSEN,
        "The fraction of its penalty that is given back for removing something. It is below 1 so "
        "that nothing is added and removed by turns.",
    )

    # How the null calibrates the penalties.
    false_conformers: float = setting(
        0.08,
        "1",
        Origin.CHOSEN,
        "The fraction of residues in which noise alone may build a conformer.",
    )
    false_waters: float = setting(
        0.1,
        "1",
        Origin.CHOSEN,
        "The number of peaks that the null may have above the water penalty, for each that the "
        "difference density has.",
    )
    least_atom_penalty: float = setting(
        1.5,
        "χ²",
        Origin.CHOSEN,
        "The null sets no lower penalty for an atom. It is about what an atom's free parameters "
        "gain from noise.",
    )
    greatest_water_penalty: float = setting(
        30.0,
        "χ²",
        Origin.CHOSEN,
        "The null sets no higher penalty for a water. Deeper holes are wrong atoms, not noise.",
    )

    # How the engine spends its effort.
    batches: int = setting(
        4,
        "1",
        Origin.CHOSEN,
        "A limited effort is spent in this many batches of trials, so that a gain is taken before "
        "all of it has gone.",
    )
    promising_gain: float = setting(
        12.0,
        "χ²",
        Origin.CHOSEN,
        "A round that gains more renews the effort. A quick search ends at one that gains less.",
    )

    hopeless_shortfall: float = setting(
        20.0,
        "χ²",
        Origin.TUNED,
        "A new conformer that falls short by more is not tried again until its place changes.",
    )

    # How costs are estimated.
    copy_strain: float = setting(
        0.5,
        "1",
        Origin.CHOSEN,
        "The restraint energy that a mere copy of a conformer adds, as a fraction of the "
        "original's. That much is not held against a new conformer.",
    )
    solvent_b: float = setting(
        60.0,
        "Å²",
        Origin.CHOSEN,
        "The bulk solvent undoes the fraction exp(−B s²/4) of a change in the atoms' density, "
        "with this B.",
    )
