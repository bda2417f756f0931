"""The 2mFo−DFc and mFo−DFc maps, by the likelihood that refinement uses.

The overall anisotropy is taken off, and a twin is detwinned in the model's proportions. The
difference term of a reflection counts as much as the reflection is trusted, so that neither an
outlier nor an ice ring makes ripples.
"""

from typing import NamedTuple

import mmtbx.f_model
import numpy as np
from cctbx import miller
from cctbx.array_family import flex

from rrr_cctbx.core.arrays import Complexes, Floats
from rrr_cctbx.core.settings.xray import XraySettings
from rrr_cctbx.model.crystal import Observations
from rrr_cctbx.xray.calibration import calibrated
from rrr_cctbx.xray.ice import Ring
from rrr_cctbx.xray.likelihood import Likelihood, expectation
from rrr_cctbx.xray.reflections import Reflections
from rrr_cctbx.xray.shells import Shells


class MapValues(NamedTuple):
    """The coefficients at a likelihood's reflections, on the scale of F_calc."""

    best: Complexes  # 2mFo−DFc, and mFo for a centric reflection
    difference: Complexes  # mFo−DFc
    model: Complexes  # DFc
    domain: int  # the larger twin domain, whose indices they belong to


def map_values(likelihood: Likelihood, f_calc: Complexes) -> MapValues:
    """The coefficients of a model's maps."""
    reflections, scales = likelihood.reflections, likelihood.scales
    model = likelihood.model(f_calc)
    expected = expectation(reflections, scales, model, likelihood.errors.variance(reflections)).f
    domain = int(np.argmax(scales.fractions(len(model))))
    isotropic = np.exp(-reflections.anisotropic_forms @ scales.anisotropy - scales.log_k)
    difference = likelihood.trust * (expected - model)[domain] * isotropic
    own = model[domain] * isotropic
    return MapValues(own + reflections.freedom * difference, difference, own, domain)


class Maps(NamedTuple):
    """The maps of a finished model, with free reflections and without outliers, and their fit."""

    best: miller.array
    difference: miller.array
    model: miller.array
    outliers: int  # among the work and the free reflections
    rings: tuple[Ring, ...]
    r_work: float  # with our own scales and solvent


def maps_of(
    fmodel: mmtbx.f_model.manager,
    observations: Observations,
    leverage: Floats | None,
    settings: XraySettings,
) -> Maps:
    """Make the maps from ``fmodel``'s F_calc and mask. All else is fitted to the work set."""
    arrays = [(fmodel.f_calc(), fmodel.f_masks()[0])]
    if observations.twin_law is not None:
        arrays.append((fmodel.f_calc_twin(), fmodel.f_masks_twin()[0]))
    f_calc, f_mask = (
        np.stack([each[k].data().as_numpy_array() for each in arrays]) for k in (0, 1)
    )
    work, in_work = Reflections.work(observations), ~observations.free.data().as_numpy_array()
    shells = Shells(work.s_squared)
    leverage = np.zeros(len(shells.sizes)) if leverage is None else leverage
    fitted, _ = calibrated(work, shells, f_calc[:, in_work], f_mask[:, in_work], leverage, settings)

    every = Reflections(observations, flex.bool(len(in_work), True))
    scales, errors = fitted.scales, fitted.errors
    amplitudes = scales.amplitude(scales.model(every, f_calc, f_mask))
    misses = every.freedom * (every.f_obs - amplitudes) ** 2 / errors.variance(every)
    trust = errors.trust(every, misses)
    trust[in_work] = fitted.trust
    likelihood = Likelihood(every, f_mask, scales, errors, trust)
    values = map_values(likelihood, f_calc)

    def as_array(coefficients: Complexes) -> miller.array:
        array = every.domains[values.domain].array(flex.complex_double(coefficients))
        return array.select(flex.bool(~likelihood.outliers)).map_to_asu()

    return Maps(
        *(as_array(values.best), as_array(values.difference), as_array(values.model)),
        int(likelihood.outliers.sum()),
        errors.rings,
        fitted.r_work(f_calc[:, in_work]),
    )
