"""The hybrid variance Â + B̂, and the two simpler estimators that its paper compares it with.

Wang, S., Dorfman, A. H. and Ernst, L. R. (2004). A new variance estimator for a two-phase
restratified sample with PPS sampling at both phases. Journal of Statistical Planning and Inference.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, divide
from .diagnostics import contradicted
from .pps import PpsMethod, PpsSample
from .scores import DOUBT, Scores, Variance
from .working_model import Case, ModelMatrix, WorkingModel, psu_effects, solve_pieces


class Hybrid(PpsMethod):
    """(17): Â of (10) plus B̂ of (16). With `separately`, ṽ of (18), a sum over industries."""

    def __init__(self, model: WorkingModel, separately: bool = False) -> None:
        self.sample, self._model, self._separately = model.matrix.sample, model, separately

    def variance(self, scores: Scores) -> Variance:
        return Variance.join([self._of(case) for case in self._model.cases(scores)])

    def _of(self, case: Case) -> Variance:
        matrix = self._model.matrix
        coefficients, residuals = solve_pieces(matrix.ordinary, case)
        second = (self.sample.paper_deviations(case.scores) ** 2).sum(axis=0)
        first = self._fitted_part(case, coefficients)
        for piece, errors in zip(case.pieces, residuals, strict=True):
            first += piece.first_phase.noise @ matrix.ordinary.error_variance(errors)
        variance = Variance.of_phases(first, second, matrix.degrees_of_freedom(case.involved))
        if not self._separately:
            variance.parts[DOUBT] = contradicted(matrix, case, residuals, variance.total)
        return variance

    def _fitted_part(self, case: Case, coefficients: list[Floats]) -> Floats:
        if not self._separately:
            return (psu_effects(case.pieces, coefficients)[1] ** 2).sum(axis=0)
        pairs = [(p.first_phase, each) for p, each in zip(case.pieces, coefficients, strict=True)]
        return sum(
            (
                (left * (one.products(other) @ right)).sum(axis=(0, 1))
                for one, left in pairs
                for other, right in pairs
            ),
            start=np.zeros(case.scores.shape[1]),
        )


class Unclustered(PpsMethod):
    """v* of section 4: (10) as if the industries involved were one."""

    def __init__(self, sample: PpsSample, matrix: ModelMatrix | None) -> None:
        self.sample, self._matrix = sample, matrix

    def variance(self, scores: Scores) -> Variance:
        involved = scores.member.involved(self.sample.industry, len(self.sample.industries))
        return Variance.join([self._of(each, involved[:, run]) for run, each in scores.dense()])

    def _of(self, scores: Floats, involved: Floats) -> Variance:
        sample = self.sample
        involved = involved | (sample.by_industry(np.abs(scores)) > 0)
        free = involved[sample.industry] & ~sample.certain[:, None]
        count = free.sum(axis=0)
        if (count == 1).any():
            sample.check_second_phase(scores[:, count == 1])
        spread = (free * (scores - divide((free * scores).sum(axis=0), count, 0)) ** 2).sum(axis=0)
        unsampled = 1 if sample.correction is None else sample.correction.factor(involved)
        freedom = sample.sampled @ involved - 1
        if self._matrix is not None:
            freedom = self._matrix.degrees_of_freedom(involved)
        return Variance(unsampled * divide(count, count - 1, 0) * spread, freedom)
