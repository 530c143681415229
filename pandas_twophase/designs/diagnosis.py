"""The tables of `Design.diagnose` and `Design.residuals`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, divide, per_group
from ..errors import SurveyError
from ..estimators.outcomes import variable_names
from ..results import with_labels
from ..variance.diagnostics import signs
from ..variance.working_model import ModelMatrix
from .pps import PpsPlan
from .state import State


@dataclass(frozen=True)
class _Fitted:
    name: Any
    matrix: ModelMatrix
    values: Floats
    coefficients: Floats
    residuals: Floats


def _fits(state: State, y: Any, formula: Any) -> Iterator[_Fitted]:
    plan = state.plan
    if not isinstance(plan, PpsPlan) or "size" not in plan.declared:
        raise SurveyError(
            "Only the PPS design has a working model. Declare the sample with area=, industry= "
            "and size=."
        )
    if state.conditions:
        raise SurveyError(
            "The working model is fitted to each industry's whole sample. Call this before query()."
        )
    matrix = plan.models.matrix(state.table, state.assigned, formula)
    matrix.ordinary.check(plan.sample.sampled > 0)
    for name in variable_names(state.table, y):
        values = state.table.complete(name)[:, None]
        yield _Fitted(name, matrix, values, *matrix.ordinary.solve(values))


def _industry_labels(state: State) -> dict[Any, pd.Series]:
    names = state.table.names(state.plan.declared["industry"])
    return {name: state.table.column(name) for name in names}


def diagnose(state: State, y: Any, formula: Any) -> pd.DataFrame:
    tables = []
    for fitted in _fits(state, y, formula):
        fit, sample = fitted.matrix.ordinary, fitted.matrix.sample
        about_mean = sample.centered(fitted.values, np.ones(len(fitted.values)))
        unexplained, spread = (sample.by_industry(v**2) for v in (fitted.residuals, about_mean))
        residuals = fitted.residuals * (unexplained > 1e-20 * spread)[sample.industry]
        estimable = np.abs(fit.transform).any(axis=2)
        coefficients = np.where(estimable, fitted.coefficients[:, :, 0], np.nan)
        columns = {
            "n": sample.sampled,
            "rank": fit.rank,
            "sigma2": fit.error_variance(fitted.residuals)[:, 0],
            "r_squared": 1 - divide(unexplained, spread)[:, 0],
            **{name: values[:, 0] for name, values in vars(signs(sample, residuals)).items()},
            **{f"coef[{n}]": c for n, c in zip(fitted.matrix.names, coefficients.T, strict=True)},
        }
        present = sample.sampled > 0
        example = per_group(np.arange(len(residuals)), sample.industry, len(present))[present]
        kept = {name: values[present] for name, values in columns.items()}
        variable = {"variable": [fitted.name] * len(example)}
        tables.append(with_labels(_industry_labels(state), example, {**variable, **kept}))
    return pd.concat(tables, ignore_index=True)


def fitted_values(state: State, y: Any, formula: Any) -> pd.DataFrame:
    tables = []
    for fitted in _fits(state, y, formula):
        sample, labels = fitted.matrix.sample, list(_industry_labels(state).values())
        keys = (
            labels[0].array if len(labels) == 1 else [sample.industries[j] for j in sample.industry]
        )
        columns = {
            "variable": [fitted.name] * len(keys),
            "industry": keys,
            "size": sample.size,
            "value": fitted.values[:, 0],
            "fitted": (fitted.values - fitted.residuals)[:, 0],
            "residual": fitted.residuals[:, 0],
        }
        tables.append(pd.DataFrame(columns, index=labels[0].index))
    return pd.concat(tables)
