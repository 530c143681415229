"""The robust hybrid variance, which is this project's own. docs/methods.md derives it."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, divide, group_sums
from .pps import PpsMethod
from .scores import Scores, Variance
from .working_model import Case, Fit, ModelMatrix, WorkingModel, model_part, solve_pieces


class Robust(PpsMethod):
    def __init__(self, model: WorkingModel) -> None:
        self.sample, self._model = model.matrix.sample, model

    def variance(self, scores: Scores) -> Variance:
        return Variance.join([robust(self._model.matrix, c) for c in self._model.cases(scores)])


HOOK = []; PSU=[0]
def robust(matrix: ModelMatrix, case: Case) -> Variance:
    sample, fit = matrix.sample, matrix.by_size
    coefficients, residuals = solve_pieces(fit, case)
    terms = sample.hajek_terms(case.scores)
    inflate = divide(1, np.where(fit.leverage < 1 - 1e-9, 1 - fit.leverage, 0), 0)[:, None]
    model = model_part(case.pieces, coefficients)
    corr = 0
    for one, left in zip(case.pieces, residuals, strict=True):
        for other, right in zip(case.pieces, residuals, strict=True):
            corr = corr + fit.noise_in(one.first_phase.products(other.first_phase))[:, None] * (left * right * inflate)
    q = (sample.weights * np.sqrt(1 - sample.psu_prob[sample.area]))[:, None]
    own = q * sum(p.counted * e for p, e in zip(case.pieces, residuals, strict=True))
    held = q * sum(p.counted * fit.without_area(e) for p, e in zip(case.pieces, residuals, strict=True))
    cross = sample.by_area(held) ** 2 - sample.by_area(held**2)
    diag = (1 - sample.slack)[:, None] * own**2 * inflate
    first = model - corr.sum(axis=0) + cross.sum(axis=0) + diag.sum(axis=0)
    fp=case.pieces[0].first_phase; eff=fp.effects(coefficients[0]); pl=np.searchsorted(fp.psus, PSU[0]).clip(0,len(fp.psus)-1)
    d=eff[pl]*(fp.psus[pl]==PSU[0])[:,None]/np.sqrt(sample.psu_prob[sample.area])[:,None]
    w=sample.weights[:,None]
    HOOK.append(dict(cov=2*sample.by_area(d*w*residuals[0]),covh=2*sample.by_area(d*w*fit.without_area(residuals[0])),diag0=sample.by_area((1 - sample.slack)[:, None] * own**2),cross0=sample.by_area(own) ** 2 - sample.by_area(own**2),A=sample.by_area(terms), A4=(terms**2).sum(0), model=model, corr=sample.by_area(corr), cross=cross, diag=sample.by_area(diag), held2=sample.by_area(held**2), held4=sample.by_area(held**4), Aj=sample.by_industry(terms)))
    return Variance.of_phases(np.maximum(first, 0), terms.sum(axis=0), 30)
