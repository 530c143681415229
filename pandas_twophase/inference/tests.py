"""Tests of several quantities at once: Wald's, and Rao and Scott's test of independence."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse, special

from ..arrays import Codes, Floats, divide
from ..errors import warn
from ..estimators.base import Changes, Errors, Statistic
from ..estimators.combinations import Combination
from ..memory import reserve
from ..replicates.base import Replicates
from .figures import Inference

TEST_COLUMNS = ("f", "df_num", "df_den", "p_value")
_UNKNOWN = (np.nan,) * 4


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
    own = freedom.min() if inference.counts_psus else freedom.mean()
    denominator = own if inference.counts_psus else own - k + 1
    if not (se > 0).all() or np.linalg.eigvalsh(correlation)[0] < 1e-10 or denominator <= 0:
        warn(
            f"The design has too few degrees of freedom to test the {k} columns of {what}. Merge "
            "its levels."
        )
        return np.nan, k, np.nan, np.nan
    f = estimate / se @ np.linalg.solve(correlation, estimate / se) / k * denominator / own
    return f, k, denominator, special.fdtrc(k, denominator, f)


class _Interactions(Combination):
    """C′ D⁻¹ p̂ for one table: its departures from independence, to first order."""

    def __init__(self, counts: Statistic, cells: Codes, contrasts: Floats) -> None:
        self._counts, self._cells, self._contrasts = counts, cells, contrasts
        totals = counts.estimate[0, cells]
        gradient = np.zeros((counts.domains.count, contrasts.shape[1]))
        estimate = totals @ contrasts / totals.sum()
        gradient[cells] = np.where(totals[:, None] != 0, contrasts - estimate, 0) / totals.sum()
        super().__init__("test", "table", [(counts, 0, sparse.csc_array(gradient))], estimate)

    def changes(self, replicates: Replicates) -> Changes:
        totals = (self._counts.estimate + self._counts.all_changes(replicates))[:, 0, self._cells]
        found = totals @ self._contrasts / totals.sum(axis=1, keepdims=True)
        yield slice(0, replicates.count), (found - self.estimate)[:, None]


def rao_scott_test(
    inference: Inference, counts: Statistic, cells: Codes, freedom: float, place: str
) -> tuple[float, ...]:
    """Test a rows × columns table of `counts`' domains, by Rao and Scott's (1984) second order.

    With X² Pearson's statistic and Δ the design effects of the interaction contrasts,
    F = X² / tr Δ, on (tr Δ)² / tr Δ² and that many times the design's degrees of freedom.
    """
    table = counts.estimate[0, cells]
    cells = cells[table.any(axis=1)][:, table.any(axis=0)]
    if min(cells.shape) < 2:
        warn(f"The table has only one row or column in {place}, so there is nothing to test.")
        return _UNKNOWN
    shares = counts.estimate[0, cells] / counts.estimate[0, cells].sum()
    if empty := np.count_nonzero(shares == 0):
        warn(
            f"The table has {empty} empty cells in {place}, so the test is unreliable. Merge "
            "sparse levels."
        )
    k = (cells.shape[0] - 1) * (cells.shape[1] - 1)
    reserve(
        "The test of independence",
        cells.size,
        4 * k,
        "Merge levels, or cut a continuous column with pd.cut.",
    )
    if not freedom >= k:
        warn(
            f"The table in {place} needs {k} degrees of freedom, and the design gives it "
            f"{np.nan_to_num(freedom):.3g}, so the test is unreliable. Merge levels, or use a "
            "wider domain."
        )
        if not freedom > 0:
            return _UNKNOWN
    expected = np.outer(shares.sum(axis=1), shares.sum(axis=0))
    pearson = ((shares - expected) ** 2 / expected).sum()
    contrasts = np.kron(*(linalg.helmert(size).T for size in cells.shape))
    scaled = contrasts * divide(1, shares.ravel(), 0)[:, None]
    covariance = inference.covariance(_Interactions(counts, cells.ravel(), scaled))
    if not np.isfinite(covariance).all():
        warn(f"The test is undefined in some replicates in {place}. Use method='fay'.")
        return _UNKNOWN
    if not is_semidefinite(covariance):
        warn_of_indefinite(inference, f"the table in {place}", "so its test is NaN")
        return _UNKNOWN
    effects = np.linalg.pinv(contrasts.T @ scaled, hermitian=True) @ covariance
    trace = np.trace(effects)
    numerator = trace**2 / np.trace(effects @ effects)
    return (
        pearson / trace,
        numerator,
        numerator * freedom,
        special.fdtrc(numerator, numerator * freedom, pearson / trace),
    )
