"""Wald's test of several coefficients at once, and what other such tests share with it."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..arrays import Floats, divide
from ..errors import warn
from ..estimators.base import Errors, Statistic
from ..estimators.combinations import Combination
from .figures import Inference

TEST_COLUMNS = ("f", "df_num", "df_den", "p_value")


def is_semidefinite(covariance: Floats) -> bool:
    scale = divide(1, np.sqrt(np.abs(np.diagonal(covariance))), 0)
    return bool(np.linalg.eigvalsh(covariance * np.outer(scale, scale)).min(initial=0) > -1e-8)


def warn_of_indefinite(inference: Inference, what: str, consequence: str) -> None:
    warn(
        f"The {inference.name} covariance of {what} is not positive semi-definite, {consequence}. "
        "That of a replicate method always is."
    )


def wald_test(
    inference: Inference, model: Statistic, errors: Errors, terms: range, domain: int, name: str
) -> tuple[float, ...]:
    """F = b′ V⁻¹ b / k for a term's k coefficients b, as R's ``regTermTest`` has it.

    A method with its own degrees of freedom ν has not spent any on the model. It gets Hotelling's
    allowance instead: F × (ν − k + 1) / ν, on ν − k + 1 (Korn and Graubard 1990).
    """
    k, estimate = len(terms), model.estimate[terms, domain]
    freedom = errors.degrees_of_freedom[terms, domain]
    if np.isnan(errors.se[terms, domain]).any() or not freedom.min() > 0:
        return np.nan, k, np.nan, np.nan
    what = f"{name!r} in {model.domains.name([domain])}"
    covariance = inference.covariance(
        Combination.of_entries([(model, term, domain) for term in terms])
    )
    if not is_semidefinite(covariance):
        warn_of_indefinite(inference, what, "so its test is NaN")
        return np.nan, k, np.nan, np.nan
    se = np.sqrt(np.diagonal(covariance))
    correlation = covariance / np.outer(se, se)
    own = freedom.mean()
    denominator = own if inference.counts_psus else own - k + 1
    if not (se > 0).all() or np.linalg.eigvalsh(correlation)[0] < 1e-10 or denominator <= 0:
        warn(
            f"The design has too few degrees of freedom to test the {k} columns of {what}. Merge "
            "its levels."
        )
        return np.nan, k, np.nan, np.nan
    f = estimate / se @ np.linalg.solve(correlation, estimate / se) / k * denominator / own
    return f, k, denominator, special.fdtrc(k, denominator, f)
