"""From a model's structure factors to those of the crystal: overall scale, solvent and twinning.

    F_model = k exp(−B s² / 4 + c exp(−B_low s² / 4) + b P₂(s²) + sᵀ A s)
              · (F_calc + k_sol · exp(−B_sol s² / 4) · F_mask)
    |F_model|² = (1 − α) |F_model(h)|² + α |F_model(twin mate of h)|²

Here s is 1/d, and A is a traceless tensor with the crystal's symmetry. The term in c is for the
lowest resolution, where a flat mask explains only a part of the solvent's contrast, and the model's
amplitudes are too large.

P₂ is the Legendre quadratic over the data's range of s², and b is the scale's *bend*. Some data, as
from serial crystallography, were merged on a scale that bends strongly. A slight bend is held at 0,
because the model's B values would drift with it to where cctbx's scaling cannot follow them.
"""

from dataclasses import dataclass, replace

import numpy as np

from rrr_cctbx.core.arrays import Complexes, Floats
from rrr_cctbx.xray.reflections import Reflections
from rrr_cctbx.xray.shells import Shells

# What is known of the solvent's B before the data are seen, and its range, in Å².
_SOLVENT_B, _SOLVENT_B_SIGMA, _SOLVENT_B_RANGE = 46.0, 30.0, (10.0, 300.0)
_SOLVENT_SHOWS = 1 / 5.0**2  # Å⁻²; at lower resolution the solvent outweighs a model's errors
_LOW_B = 150.0  # Å²; B_low, with which the term has fallen to a half at 7 Å
_LOW_SIGMA = 0.5  # what is known of c before the data are seen
_LONGEST_STEP = 0.5  # by which one step may change the log of any reflection's scale


@dataclass(frozen=True)
class Scales:
    """The parameters of the equations above."""

    s_squared_limit: float  # Å⁻²; the work set's
    bend: float  # b
    log_k: float
    b: float  # Å²
    low_resolution: float  # c
    anisotropy: Floats  # the components of A, on ``Reflections.anisotropic_forms``
    k_sol: float
    b_sol: float  # Å²
    twin_fraction: float  # α

    @staticmethod
    def guessed(
        work: Reflections, shells: Shells, f_calc: Complexes, f_mask: Complexes
    ) -> "Scales":
        """A start that no wild reflection can spoil, whatever the units of the form factors."""
        low = work.s_squared < _SOLVENT_SHOWS
        cancelling = -np.vdot(f_mask[:, low], f_calc[:, low]).real
        k_sol = max(0.8 * cancelling / (np.sum(np.abs(f_mask[:, low]) ** 2) + 1e-30), 0.0)
        start = Scales(
            float(work.s_squared.max()),
            0.0,
            0.0,
            0.0,
            0.0,
            np.zeros(work.anisotropic_forms.shape[1]),
            float(k_sol),
            _SOLVENT_B,
            0.25 if work.twinned else 0.0,
        )
        amplitude = start.amplitude(start.model(work, f_calc, f_mask))
        ratio = np.log((shells.medians(work.f_obs) + 1e-30) / shells.medians(amplitude))
        log_k, b = np.linalg.lstsq(
            start._isotropic_forms(work)[:, 2:], ratio[shells.index], rcond=None
        )[0]
        return replace(start, log_k=float(log_k), b=float(b))

    def overall(self, reflections: Reflections) -> Floats:
        """The factor before the bracket, for each reflection."""
        anisotropic = reflections.anisotropic_forms @ self.anisotropy
        return np.exp(self._isotropic(reflections) + anisotropic)

    def solvent(self, reflections: Reflections, f_mask: Complexes) -> Complexes:
        """The bulk solvent's structure factors, on the scale of F_calc."""
        return self.k_sol * np.exp(-self.b_sol * reflections.s_squared / 4) * f_mask

    def model(self, reflections: Reflections, f_calc: Complexes, f_mask: Complexes) -> Complexes:
        """F_model of each twin domain."""
        return self.overall(reflections) * (f_calc + self.solvent(reflections, f_mask))

    def fractions(self, domains: int) -> Floats:
        """The part of the crystal that each twin domain is."""
        return np.array([1 - self.twin_fraction, self.twin_fraction][:domains])

    def inner(self, a: Complexes, b: Complexes) -> Floats:
        """Re(a* b) of each reflection, averaged over the twin domains."""
        return self.fractions(len(a)) @ (a.real * b.real + a.imag * b.imag)

    def amplitude(self, model: Complexes) -> Floats:
        """The amplitude that the crystal would give, if this were its F_model."""
        return np.sqrt(self.inner(model, model)) + 1e-12

    def overall_b(self, work: Reflections, weight: Floats) -> float:
        """The B in Å² that the scale holds: the weighted slope of its log against −s²/4.

        The term in c counts too: where the data end near 3 Å, it can trade with B.
        """
        offset = work.s_squared - np.average(work.s_squared, weights=weight)
        isotropic = self._isotropic(work)
        return float(-4 * (weight * offset) @ isotropic / ((weight * offset) @ offset + 1e-30))

    def improved(
        self,
        work: Reflections,
        model: Complexes,
        f_mask: Complexes,
        aim: Floats,
        weight: Floats,
        least_bend: float,
    ) -> "Scales":
        """The scales after one Gauss-Newton step on  Σ weight · (aim − |F_model|)²."""
        amplitude = self.amplitude(model)
        forms = np.column_stack([self._isotropic_forms(work), work.anisotropic_forms])
        unit_solvent = self.overall(work) * replace(self, k_sol=1.0).solvent(work, f_mask)
        by_k_sol = self.inner(model, unit_solvent) / amplitude
        by_b_sol = -self.k_sol * work.s_squared / 4 * by_k_sol
        by_twinning = (np.abs(model[-1]) ** 2 - np.abs(model[0]) ** 2) / (2 * amplitude)
        jacobian = np.column_stack([forms * amplitude[:, None], by_k_sol, by_b_sol, by_twinning])
        normal = jacobian.T @ (jacobian * weight[:, None])
        pull = jacobian.T @ (weight * (aim - amplitude))
        normal[1, 1] += _LOW_SIGMA**-2
        pull[1] -= self.low_resolution * _LOW_SIGMA**-2
        normal[-2, -2] += _SOLVENT_B_SIGMA**-2
        pull[-2] += (_SOLVENT_B - self.b_sol) * _SOLVENT_B_SIGMA**-2

        present = np.array([self.k_sol, self.b_sol, self.twin_fraction])
        lower, upper = np.transpose([(0.0, np.inf), _SOLVENT_B_RANGE, (0.0, 1.0)])
        step = _bounded_step(normal, pull, lower - present, upper - present)
        if abs(self.bend + step[0]) < least_bend:
            left = pull[1:] + normal[1:, 0] * self.bend
            others = _bounded_step(normal[1:, 1:], left, lower - present, upper - present)
            step = np.append(-self.bend, others)
        largest = np.abs(forms @ step[:-3]).max()
        step *= _LONGEST_STEP / max(largest, _LONGEST_STEP)
        return Scales(
            self.s_squared_limit,
            self.bend + float(step[0]),
            self.log_k + float(step[2]),
            self.b + float(step[3]),
            self.low_resolution + float(step[1]),
            self.anisotropy + step[4:-3],
            *(present + step[-3:]).tolist(),
        )

    def _isotropic(self, reflections: Reflections) -> Floats:
        """The part of the log of the overall scale that depends on the resolution alone."""
        values = [self.bend, self.low_resolution, self.log_k, self.b]
        return self._isotropic_forms(reflections) @ values

    def _isotropic_forms(self, reflections: Reflections) -> Floats:
        """The derivatives of the log of the overall scale by b, c, ln k and B."""
        x, by_b = reflections.s_squared / self.s_squared_limit, -reflections.s_squared / 4
        return np.column_stack([6 * x * (x - 1) + 1, np.exp(_LOW_B * by_b), np.ones(len(x)), by_b])


def _bounded_step(normal: Floats, pull: Floats, lower: Floats, upper: Floats) -> Floats:
    """Solve normal · step = pull, with the last unknowns held at any bound that they would pass."""
    unbounded = np.full(len(pull) - len(lower), np.inf)
    lower, upper = np.append(-unbounded, lower), np.append(unbounded, upper)
    size = np.sqrt(np.diag(normal))
    step, free = np.zeros(len(pull)), size > 0
    while True:
        matrix = normal[free][:, free] / np.outer(size[free], size[free])
        left = (pull - normal[:, ~free] @ step[~free])[free] / size[free]
        step[free] = np.linalg.solve(matrix + 1e-9 * np.eye(len(matrix)), left) / size[free]
        beyond = (step < lower) | (step > upper)
        if not beyond.any():
            return step
        step, free = np.clip(step, lower, upper), free & ~beyond
