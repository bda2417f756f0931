"""Fits the scales and the errors of the likelihood to a model, from the work set alone.

A refined model has followed each work reflection part of the way, so its misses understate its
errors. That part is the reflection's *leverage*, h. Had the reflection been left out, the model
would lie further from it by h / (1 − h) times what is left of the miss. The variances are fitted
to those leave-one-out structure factors, and so are those of reflections that the model has not
seen. refinement/leverage.py measures h.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rrr_cctbx.core.arrays import Complexes, Floats
from rrr_cctbx.core.settings.xray import XraySettings
from rrr_cctbx.xray.ice import find_rings
from rrr_cctbx.xray.likelihood import Errors, Likelihood, expectation
from rrr_cctbx.xray.reflections import Reflections
from rrr_cctbx.xray.scales import Scales
from rrr_cctbx.xray.shells import Shells

_ROUNDS = 7  # of expectation-maximisation; the scales have then settled to about 0.1 %
_RINGS_AT = 2  # the round in which ice is sought: the scales are close, and the errors can follow
_MEDIAN_SQUARE = 0.455  # of a normal variable whose variance is 1


class Calibration(NamedTuple):
    """A likelihood, and how well the model that it was made for predicts unseen reflections."""

    likelihood: Likelihood
    # For each work reflection, −2 ln likelihood as if the model had not seen it. Unlike the
    # misfit, this compares models that have different errors or different numbers of parameters.
    deviances: Floats


def calibrated(
    work: Reflections,
    shells: Shells,
    f_calc: Complexes,
    f_mask: Complexes,
    leverage: Floats,
    settings: XraySettings,
) -> Calibration:
    """The likelihood that suits a model. ``leverage`` has the mean h of each shell."""
    scales = Scales.guessed(work, shells, f_calc, f_mask)
    model = scales.model(work, f_calc, f_mask)
    misses = (work.f_obs - scales.amplitude(model)) ** 2
    beta = shells.medians(work.freedom * misses / work.epsilon) / _MEDIAN_SQUARE
    least_beta = settings.least_error**2 * shells.medians(work.f_obs**2) / np.log(2) + 1e-30
    least_noise = settings.least_noise * shells.medians(work.sigma**2)
    errors = Errors(shells, np.maximum(beta, least_beta), least_noise, (), settings.outlier)
    trust: Floats = np.ones(len(work))
    for number in range(_ROUNDS):
        variance = errors.variance(work)
        weight = work.freedom / variance
        expected = expectation(work, scales, model, variance).f
        odds = _odds(shells, leverage, trust * weight) if number else 0.0
        unseen = model - odds * (expected - model)

        misses = weight * (work.f_obs - scales.amplitude(unseen)) ** 2
        if number == _RINGS_AT:
            errors = replace(errors, rings=find_rings(work.s_squared, misses, settings.outlier))
        trust = errors.trust(work, misses)
        beta = _improved_beta(work, scales, errors, unseen, trust)
        errors = replace(errors, beta=np.maximum(beta, least_beta))

        aim = scales.inner(model, expected) / scales.amplitude(model)
        scales = scales.improved(work, model, f_mask, aim, trust * weight, settings.least_bend)
        model = scales.model(work, f_calc, f_mask)
    likelihood = Likelihood(work, f_mask, scales, errors, trust)
    return Calibration(likelihood, _deviances(likelihood, model, odds))


def _odds(shells: Shells, leverage: Floats, weight: Floats) -> Floats:
    """h / (1 − h) of each reflection, which within a shell is proportional to its weight."""
    mean_weight = shells.sums(weight) / shells.sizes
    return (leverage / (1 - leverage) / mean_weight)[shells.index] * weight


def _improved_beta(
    work: Reflections, scales: Scales, errors: Errors, unseen: Complexes, trust: Floats
) -> Floats:
    """β of each shell after one step of Fisher scoring. Only trusted reflections count."""
    variance, shells = errors.variance(work), errors.shells
    expected = expectation(work, scales, unseen, variance).f
    squared_error = work.f_obs**2 + scales.inner(unseen, unseen - 2 * expected)
    if work.twinned:  # least squares sees the half of the error that lies along F
        squared_error *= 2
    sensitivity = work.epsilon / variance
    counts = trust**2 * work.freedom * sensitivity
    score = shells.sums(counts * (squared_error / variance - 1))
    # An amplitude shows half of an acentric error, and so has half the information about β.
    information = shells.sums(counts * sensitivity) * (1.0 if work.twinned else 0.75)
    return np.maximum(errors.beta + score / information, 0.3 * errors.beta)


def _deviances(likelihood: Likelihood, model: Complexes, odds: Floats | float) -> Floats:
    """The leave-one-out deviance of each reflection, which is NaN for an outlier."""
    work, scales, variance = likelihood.reflections, likelihood.scales, likelihood.variance
    unseen = model - odds * (expectation(work, scales, model, variance).f - model)
    dimensions = 1.0 if work.twinned else work.freedom
    deviances = expectation(work, scales, unseen, variance).misfits + dimensions * np.log(variance)
    return np.where(likelihood.outliers, np.nan, deviances)
