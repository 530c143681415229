"""The hybrid variance of Wang, Dorfman and Ernst (2004), section 3.

    (17)  v = Â + B̂
    (10)  Â = Σ_j (1 − n_j / N_j) m_j / (m_j − 1) Σ_k (z − z̄_j)²,   over non-certainty units
    (16)  B̂ = Σ_psu [ π (μ̂_psu / π − μ̂_area)² + Σ_j K_j σ̂_j² / π ],   outside certainty areas

μ̂ adds up the fitted values of the working model (11) over the frame's units, K_j counts a PSU's
units, and σ̂_j² = RSS / (n_j − rank) comes from ordinary least squares in industry j. The frame
enters (16) only through the sums in frame/first_phase.py. ṽ of (18) adds up (17) over industries.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from ...arrays import Floats, divide
from ...inference.scores import Scores
from ...inference.variance import Variance
from .model_checks import model_caution
from .sample import PpsMethod, PpsSample
from .working_model import ModelledTotals, WorkingModel, fit_subpopulations, fitted_psu_errors


def second_phase_deviations(sample: PpsSample, scores: Floats) -> Floats:
    """Give units × k terms whose squares add up to Â of (10)."""
    sample.check_second_phase(scores)
    n, m = sample.sampled, sample.noncertainty
    factor = (1 - n / sample.population) * divide(m, m - 1, 0)
    deviations = sample.centered(scores, (~sample.certain).astype(float))
    return np.where(sample.certain, 0, np.sqrt(factor[sample.industry]))[:, None] * deviations


class Hybrid(PpsMethod):
    """(17), or with `by_industry` (18)."""

    def __init__(self, model: WorkingModel, *, by_industry: bool = False) -> None:
        self.sample, self._model, self._by_industry = model.matrix.sample, model, by_industry

    def variance(self, scores: Scores) -> Variance:
        return Variance.join([self._of(totals) for totals in self._model.totals(scores)])

    def _of(self, totals: ModelledTotals) -> Variance:
        matrix = self._model.matrix
        a_hat = (second_phase_deviations(self.sample, totals.scores) ** 2).sum(axis=0)

        coefficients, residuals = fit_subpopulations(matrix.ordinary, totals.subpopulations)
        b_hat = self._fitted_part(totals, coefficients)
        for part, errors in zip(totals.subpopulations, residuals, strict=True):
            b_hat += part.first_phase.expanded_count @ matrix.ordinary.error_variance(errors)

        variance = Variance.of_phases(b_hat, a_hat, matrix.degrees_of_freedom(totals.involved))
        if self._by_industry:
            return variance
        return replace(variance, caution=model_caution(matrix, totals, residuals, variance.total))

    def _fitted_part(self, totals: ModelledTotals, coefficients: list[Floats]) -> Floats:
        """Σ_psu π (μ̂_psu / π − μ̂_area)². For (18), without the products of two industries."""
        if not self._by_industry:
            return (fitted_psu_errors(totals.subpopulations, coefficients)[1] ** 2).sum(axis=0)
        fitted = list(zip(totals.subpopulations, coefficients, strict=True))
        total = np.zeros(totals.scores.shape[1])
        for (one, left), (other, right) in itertools.product(fitted, fitted):
            total += (left * (one.first_phase.products(other.first_phase) @ right)).sum(axis=(0, 1))
        return total
