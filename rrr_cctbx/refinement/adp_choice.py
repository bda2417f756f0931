"""Chooses between isotropic B, TLS and anisotropic atoms, and how tightly to restrain those.

The candidates are compared by what they would gain on reflections that they have not seen, which
``adp_forecast`` estimates. A tie goes to the plainer model.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rrr_cctbx.core.journal import journal
from rrr_cctbx.core.settings.xray import XraySettings
from rrr_cctbx.refinement.adp_forecast import Forecast
from rrr_cctbx.refinement.strategy import Displacements, Strategy
from rrr_cctbx.state.state import State
from rrr_cctbx.xray.target import XrayTarget

_PLAINEST_FIRST: tuple[Displacements, ...] = "isotropic", "tls", "anisotropic"
_TLS_SEGMENTS = 100_000, 60, 30, 15  # residues in a group; the first is a whole chain
_ANISOTROPIC_PARAMETERS = 9  # of an atom
_USUAL_VOLUME = 45.0  # Å³ for each heavy atom but water's, in a crystal that is 60 % solvent
_SIGMA_STEP = 1.5  # the factor by which the search for each σ goes up or down
# A forecast from isotropic atoms is linear in the anisotropy. Its gain is off by about this times
# its own square, which a richer model would seem to win back.
_FORECAST_ERROR = 0.4
_TLS_FORECAST_ERROR = 0.005  # the same from a TLS model, as a fraction of the isotropic misfit
_LEAST_SIGMA = 0.02
_MOST_SIGMA = 1.0
# A choice within one ADP model adds few parameters, so it needs only a part of ``adp_margin``.
_SEGMENT_MARGIN = 1 / 4
_WATER_MARGIN = 1 / 10
_TUNING_MARGIN = 1 / 30


class Choice(NamedTuple):
    """A strategy, and the evidence for its ADP model."""

    strategy: Strategy
    # For each model, the fraction of the isotropic model's misfit that it is expected to remove
    # from reflections that it has not seen.
    gains: dict[str, float]


def choose(
    state: State,
    xray_target: XrayTarget,
    strategy: Strategy,
    allowed: tuple[Displacements, ...],
    seed: int,
) -> Choice:
    """The plainest of the ``allowed`` models that no richer one clearly beats."""
    settings = state.topology.template.settings.xray
    forecast = Forecast(state, xray_target, strategy, seed)
    if len(allowed) > 1 and not _anisotropy_is_determined(state, xray_target):
        allowed = tuple(name for name in allowed if name != "anisotropic")
    best = {"isotropic": replace(strategy, displacements="isotropic")}
    if "tls" in allowed:
        segments = (0,) if state.topology.template.crystal.tls_groups else _TLS_SEGMENTS
        groupings = [replace(strategy, displacements="tls", segment=n) for n in segments]
        best["tls"] = forecast.best(groupings, _SEGMENT_MARGIN * settings.adp_margin)
    if "anisotropic" in allowed:
        best["anisotropic"] = _tuned(forecast, strategy, settings)

    for name, each in best.items():
        journal.debug(
            "ADP model %s: gain %.3f, median anisotropy %.2f, σ between bonded atoms %.2f.",
            *(name, forecast.gain(each), forecast.median_anisotropy(each), each.bonded_aniso_sigma),
        )

    plainest, *richer = (best[name] for name in _PLAINEST_FIRST if name in allowed)
    richer = [each for each in richer if _describes_motion(forecast, each, settings)]
    chosen = plainest
    for each in richer:
        gain, error = forecast.gain(chosen), 0.0
        if not strategy.refines_anisotropy:
            error = _FORECAST_ERROR * gain**2
        elif strategy.displacements == "tls":
            error = _TLS_FORECAST_ERROR
        chosen = forecast.best([chosen, each], settings.adp_margin + error / max(1 - gain, 1e-9))
    gains = {name: forecast.gain(each) for name, each in best.items()}
    return Choice(chosen, gains)


def _anisotropy_is_determined(state: State, xray_target: XrayTarget) -> bool:
    """Whether the work reflections outnumber the parameters of anisotropic atoms.

    If not, anisotropy may well predict reflections, but as a free-form density and not as motion.
    A cell with much solvent has more reflections, but they show its atoms in no finer detail. So
    only as many count as a usual crystal of the same atoms would have.
    """
    conformers, symmetry = state.topology.conformers, state.topology.template.symmetry
    sites = len(np.unique(conformers.site[~conformers.hydrogen & ~conformers.water]))
    volume = symmetry.unit_cell().volume() / symmetry.space_group().order_z()
    counted = len(xray_target.reflections) * min(1.0, _USUAL_VOLUME * sites / volume)
    return counted > _ANISOTROPIC_PARAMETERS * sites


def _describes_motion(forecast: Forecast, strategy: Strategy, settings: XraySettings) -> bool:
    """Whether its anisotropy is of the whole model, and alike in bonded atoms.

    If not, it stands in for some misplaced atoms, and would hide them from the search. The motion
    of rigid bodies cannot do that.
    """
    if strategy.displacements != "anisotropic":
        return True
    if forecast.median_anisotropy(strategy) <= settings.least_anisotropy:
        return False
    loose = replace(strategy, bonded_aniso_sigma=settings.loosest_aniso_sigma * _SIGMA_STEP)
    unrelated = replace(strategy, bonded_aniso_sigma=_MOST_SIGMA)
    gain = 1 - forecast.unseen_misfit(unrelated) / forecast.unseen_misfit(loose)
    return gain < settings.unrelated_aniso_gain


def _tuned(forecast: Forecast, strategy: Strategy, settings: XraySettings) -> Strategy:
    """The best anisotropic strategy.

    Each σ is moved while that helps. Waters and weak conformers are then tried isotropic.
    """
    strategy = replace(
        strategy,
        displacements="anisotropic",
        water_aniso_sigma=max(strategy.water_aniso_sigma, _LEAST_SIGMA),
        anisotropic_weak_conformers=True,
    )
    margin = _TUNING_MARGIN * settings.adp_margin
    for name in "bonded_aniso_sigma", "aniso_sigma", "water_aniso_sigma":
        most = settings.loosest_aniso_sigma if name == "bonded_aniso_sigma" else _MOST_SIGMA
        last = None
        while strategy != last:
            last, steps = (
                strategy,
                getattr(strategy, name) * np.array([1 / _SIGMA_STEP, _SIGMA_STEP]),
            )
            values: list = np.clip(steps, _LEAST_SIGMA, most).round(4).tolist()
            others = (replace(strategy, **{name: value}) for value in values)
            strategy = forecast.best([strategy, *others], margin)
    isotropic_waters = replace(strategy, water_aniso_sigma=0.0)
    strategy = forecast.best([isotropic_waters, strategy], _WATER_MARGIN * settings.adp_margin)
    return forecast.best([replace(strategy, anisotropic_weak_conformers=False), strategy], margin)
