"""The probability that a conformer or a water is really there.

If errors were random and the model otherwise complete, the odds would grow as exp(support / 2), and
nearly everything would be certain. But a false conformer or water may lie in real density, which
belongs to something else. On known truths the odds grow only as a power of the support:

    odds = (support / (even_support · penalty)) ^ odds_exponent

The power is lower for a conformer close to another, which may only stand in for anisotropy. The
penalty is the one that the null has set for this crystal (``search/null.py``), so noisier maps ask
for more. ``benchmarks/calibration.py`` tests the result.
"""

from rrr_cctbx.core.settings.analysis import AnalysisSettings

MOST_PROBABILITY = 0.99  # no benchmark is large enough to bear out more
IMPROBABLE = "its probability is below split.least_probability"  # the reason for a removal
_CLOSE_FRACTION = 0.25  # of the exponent, which is left to a conformer that is close to another
_EVEN_WATER_SUPPORT = 1.0  # in units of the penalty
_WATER_ODDS_EXPONENT = 2.0


def conformer_probability(
    support: float, penalty: float, separation: float, settings: AnalysisSettings
) -> float:
    """Return the probability of a conformer that has this support and this penalty, both in χ².

    ``separation`` is the greatest distance in Å of its atoms from the nearest other conformer's.
    """
    ratio = support / (settings.even_support * penalty)
    return _probability(ratio, _exponent(separation, settings))


def least_support(
    probability: float, penalty: float, separation: float, settings: AnalysisSettings
) -> float:
    """Return the support in χ² from which a conformer has this probability."""
    return settings.even_support * penalty * _ratio(probability, _exponent(separation, settings))


def water_probability(support: float, penalty: float) -> float:
    """Return the probability of a water that has this support and this penalty, both in χ²."""
    return _probability(support / (_EVEN_WATER_SUPPORT * penalty), _WATER_ODDS_EXPONENT)


def least_water_support(probability: float, penalty: float) -> float:
    """Return the support in χ² from which a water has this probability."""
    return _EVEN_WATER_SUPPORT * penalty * _ratio(probability, _WATER_ODDS_EXPONENT)


def _exponent(separation: float, settings: AnalysisSettings) -> float:
    is_close = separation < settings.close_separation
    return settings.odds_exponent * (_CLOSE_FRACTION if is_close else 1.0)


def _ratio(probability: float, exponent: float) -> float:
    """The inverse of ``_probability``."""
    return (probability / (1 - probability)) ** (1 / exponent)


def _probability(ratio: float, exponent: float) -> float:
    return float(min(1 - 1 / (1 + max(ratio, 0.0) ** exponent), MOST_PROBABILITY))
