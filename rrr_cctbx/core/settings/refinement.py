"""The settings of restraints, refinement and the choice of ADP model."""

from dataclasses import dataclass

from rrr_cctbx.core.settings.declaration import Origin, setting


@dataclass(frozen=True)
class RefinementSettings:
    """How tightly a model is restrained, and how far it is refined."""

    # The weight of the geometry against the data.
    angle_rmsz: float = setting(
        0.47, "σ", Origin.TUNED, "The geometry's weight brings the angles to this rms deviation."
    )
    anisotropic_angle_rmsz: float = setting(
        0.55, "σ", Origin.TUNED, "The same for anisotropic atoms, which find their true centres."
    )
    least_geometry_weight: float = setting(
        0.4, "1", Origin.CHOSEN, "The geometry's weight is tuned no lower than this."
    )
    most_geometry_weight: float = setting(
        6.0, "1", Origin.CHOSEN, "The geometry's weight is tuned no higher than this."
    )
    least_contact_weight: float = setting(
        2.5, "1", Origin.CHOSEN, "The weight of contacts follows the geometry's down to this."
    )

    # The restraints on ADPs.
    least_b_sigma: float = setting(
        0.03, "ln B", Origin.CHOSEN, "The σ between bonded atoms is tuned no lower than this."
    )
    site_b_sigma: float = setting(
        0.15,
        "ln B",
        Origin.CHOSEN,
        "The σ between the conformers of a site. If it is looser, a weak conformer trades its "
        "occupancy for a low B.",
    )
    water_b_weight: float = setting(
        0.25, "1", Origin.CHOSEN, "The weight of that restraint in a water, over that elsewhere."
    )
    site_aniso_weight: float = setting(
        0.5,
        "1",
        Origin.CHOSEN,
        "The weight of similar anisotropy in the conformers of a site, over that in bonded atoms.",
    )
    rigid_bond_sigma_ratio: float = setting(
        0.7,
        "1",
        Origin.CHOSEN,
        "The σ between bonded atoms of ln B along their bond, over that of a component of their "
        "anisotropy.",
    )

    # Local NCS restraints.
    ncs_data_ratio: float = setting(
        2.0,
        "work reflections per parameter",
        Origin.CHOSEN,
        "With fewer, NCS restraints are used unasked. Each heavy site but a water's counts as four "
        "parameters.",
    )
    ncs_distance: float = setting(
        4.2, "Å", Origin.CHOSEN, "NCS restrains the distances between atoms that are this close."
    )
    ncs_sigma: float = setting(
        0.1,
        "Å",
        Origin.CHOSEN,
        "The σ of such a distance. Its energy levels off at 2 σ, and copies that differ by 5 σ are "
        "taken to be really different.",
    )

    # When to stop.
    least_cycle_gain: float = setting(
        0.005,
        "1",
        Origin.CHOSEN,
        "A model has converged once a macro-cycle lowers R-work by less than this fraction of it.",
    )
    polish_iterations: float = setting(
        2.0,
        "iterations per work reflection per parameter",
        Origin.CHOSEN,
        "The length of each of the two last macro-cycles, within a range of 8 to 12 iterations.",
    )
