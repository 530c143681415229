"""The robust hybrid variance, which is this project's own. docs/new-estimators.md derives it.

A PSU's error in the total is a fitted part d plus a residual part r, so the first-phase variance
is Σ π d² + 2 Σ π d r + Σ π r². The frame gives the first sum, and the sample the other two.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import divide, values_at
from .pps import PpsMethod
from .scores import Scores, Variance
from .working_model import Case, ModelMatrix, WorkingModel, psu_effects, solve_pieces


class Robust(PpsMethod):
    def __init__(self, model: WorkingModel) -> None:
        self.sample, self._model = model.matrix.sample, model

    def variance(self, scores: Scores) -> Variance:
        matrix = self._model.matrix
        return Variance.join([robust(matrix, case) for case in self._model.cases(scores)])


def robust(matrix: ModelMatrix, case: Case) -> Variance:
    sample, fit = matrix.sample, matrix.by_size
    case = replace(case, pieces=case.levelled or case.pieces)
    coefficients, residuals = solve_pieces(fit, case)
    fitted = list(zip(case.pieces, residuals, strict=True))
    # A residual is smaller than its error by the leverage. One that the fit absorbs says nothing.
    unshrink = divide(fit.leverage < 1 - 1e-9, 1 - fit.leverage, 0)[:, None]
    weights, chance = sample.weights[:, None], sample.psu_prob[sample.area, None]

    psus, effects = psu_effects(case.pieces, coefficients)
    noise = sum(  # what the error in the coefficients adds to Σ π d²
        fit.noise_in(one.first_phase.products(other.first_phase))[:, None] * left * right
        for one, left in fitted
        for other, right in fitted
    )

    own = weights * sum(piece.counted * errors for piece, errors in fitted)
    covariance = 2 * values_at(psus, effects, sample.frame_psu) / np.sqrt(chance) * own
    squares = (1 - chance) * (1 - sample.slack[:, None]) * own**2
    # A fit that had seen the area would have taken up part of the PSU's effect.
    apart = sum(piece.counted * fit.without_area(errors) for piece, errors in fitted)
    apart = weights * np.sqrt(1 - chance) * apart
    by_area = sample.by_area(apart) ** 2
    by_area += sample.by_area(covariance + (squares - noise) * unshrink - apart**2)
    return sample.with_hajek(case.scores, case.involved, by_area, (effects**2).sum(axis=0))
