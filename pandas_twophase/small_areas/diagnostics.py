"""Whether to trust a model of small areas: its parameters, three tests, and the warnings.

Each test is of a contrast c′r in the residuals r = direct − x′β̂ of the sampled areas. Its variance
is c′V c − (X′c)′ cov(β̂) (X′c).

The usual χ² test of Σ (direct − modelled)² / (D + mse) is left out. Each modelled estimate contains
the direct one, and A is fitted to the same residuals, so that test almost never rejects.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Floats, divide
from ..errors import warn
from ..inputs.columns import Labels
from .fay_herriot import AreaModel

_CANCELLED = 1e-9  # of a contrast's variance. If less is left, the terms have fitted it exactly.
_STRONG_EVIDENCE = 0.001  # the p-value below which a test raises a warning


@dataclass(frozen=True)
class Finding:
    """A row of the table of diagnostics."""

    part: str
    term: str
    estimate: float
    se: float
    p_value: float = np.nan


def _tested(model: AreaModel, part: str, term: str, estimate: float, se: float) -> Finding:
    p_value = 2 * special.stdtr(model.residual_df, -abs(estimate / se))
    return Finding(part, term, estimate, se, p_value)


def parameters(model: AreaModel, names: list[str], to_terms: Floats) -> list[Finding]:
    """List the coefficients and A. `to_terms` leads from the fitted basis to the user's terms."""
    values = to_terms @ model.regression.coefficients
    errors = np.sqrt(model.regression.variance_of_fit(to_terms))
    between_se = np.sqrt(model.variance_of_between)
    return [
        *(_tested(model, "coefficient", *row) for row in zip(names, values, errors, strict=True)),
        Finding("variance", "between areas", model.between, between_se),
    ]


def _residuals(model: AreaModel) -> Floats:
    """Give the sampled areas' residuals, on the scale on which their variance is V."""
    return ((model.data.direct - model.synthetic) / np.sqrt(model.spread))[model.data.sampled]


def _contrast(model: AreaModel, c: Floats) -> tuple[float, float]:
    """Give c′r and its variance, which is NaN if the model's terms leave nothing to test."""
    fitted = model.regression
    whole = c**2 @ fitted.variance
    variance = whole - fitted.variance_of_fit((c @ fitted.terms)[None])[0]
    return float(c @ _residuals(model)), variance if variance > _CANCELLED * whole else np.nan


def mean_difference(model: AreaModel) -> Finding:
    """Test the mean of direct less modelled, which is B r in each area.

    It is far from zero if the areas with the least data differ from the others in a way that the
    predictors miss.
    """
    c = (model.shrinkage * np.sqrt(model.spread))[model.data.sampled]
    difference, variance = _contrast(model, c / len(c))
    return _tested(model, "test", "direct less modelled", difference, np.sqrt(variance))


def curvature(model: AreaModel) -> Finding:
    """Test the square of x′β̂ as a further term, as in Ramsey's (1969) RESET."""
    sampled = model.data.sampled
    linear = model.data.terms[sampled] @ model.regression.coefficients
    # The square is taken about the mean to keep its digits. If x′β̂ is constant, that leaves zero.
    centred = np.where(
        np.ptp(linear) > _CANCELLED * np.abs(linear).max(), linear - linear.mean(), 0
    )
    term = centred**2 * np.sqrt(model.spread[sampled])
    score, information = _contrast(model, term / model.regression.variance)
    return _tested(model, "test", "curvature", score / information, information**-0.5)


def furthest_area(model: AreaModel, labels: Labels) -> Finding:
    """Test the area that is the most standard errors from x′β̂, with Bonferroni's correction."""
    fitted, places = model.regression, np.flatnonzero(model.data.sampled)
    free = np.where(fitted.leverage < 1 - _CANCELLED, 1 - fitted.leverage, 0)
    se, residuals = np.sqrt(fitted.variance * free), _residuals(model)
    distance = np.abs(divide(residuals, se, 0))
    worst = int(np.argmax(distance))
    units = np.sqrt(model.spread[places[worst]])
    p_value = min(1, 2 * special.ndtr(-distance[worst]) * len(places))
    term = f"furthest area: {labels.levels[labels.codes[places[worst]]]}"
    return Finding("test", term, residuals[worst] * units, se[worst] * units, p_value)


def warn_of_model(model: AreaModel, rows: Floats) -> None:
    """Warn where the model cannot help, or does not fit. `rows` is each area's n, if known."""
    sampled = model.data.sampled
    if (few := (rows[sampled] <= 2).sum()) > sampled.sum() / 2:
        warn(
            f"{few:,} of the {sampled.sum():,} sampled areas have only one or two rows. The model "
            "can then hardly tell real differences between areas from sampling error, so the "
            "estimates rest on the formula, and their errors are rough. Use larger areas."
        )
    if model.between == 0:
        warn(
            "REML puts the variance between areas at zero, so the estimates are the regression's "
            "alone, and their errors are likely to be too small. Use fit='adjusted'."
        )
    if (p_value := mean_difference(model).p_value) < _STRONG_EVIDENCE:
        warn(
            f"The modelled estimates differ on average from the direct ones (p = {p_value:.1g}): "
            "the areas with the least data are unlike the others. Add a term for the areas' "
            "sizes, such as the log of their population."
        )
    if (p_value := curvature(model).p_value) < _STRONG_EVIDENCE:
        warn(
            f"The direct estimates curve away from the formula (p = {p_value:.1g}), so the highest "
            "and lowest areas may be biased. Transform a predictor, or add its square."
        )
