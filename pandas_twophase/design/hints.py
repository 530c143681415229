"""What to say when a design is asked for a method of pandas, or a verb of R's srvyr."""

from __future__ import annotations

from typing import Any, NoReturn

import pandas as pd

from ..errors import NoSuchVerb, suggestion
from .state import State

_WAYS = [
    (
        "loc iloc at iat filter where mask dropna drop_duplicates xs take sample tail nlargest "
        "nsmallest subset",
        "query() or where=, which narrow the domain and keep the design whole",
    ),
    (
        "mutate transmute eval fillna replace astype apply map applymap transform insert clip "
        "round rank cut",
        "assign()",
    ),
    (
        "value_counts size nunique unique mode tally survey_count survey_tally svytable",
        "count(by=column), or proportion(column)",
    ),
    ("group_by resample svyby", "groupby()"),
    ("cascade", "groupby(..., margins=True)"),
    ("aggregate summarise summarize across", "agg()"),
    ("pivot pivot_table unstack interact", "crosstab(), or agg() and then result.survey.table()"),
    ("survey_mean svymean", "mean()"),
    ("survey_total svytotal", "total()"),
    ("survey_ratio svyratio", "ratio()"),
    ("survey_prop svyciprop", "proportion()"),
    ("survey_quantile svyquantile min max", "quantile()"),
    ("survey_median", "median()"),
    ("survey_var svyvar", "var()"),
    ("survey_sd sd", "std()"),
    ("survey_corr corrwith", "corr()"),
    ("cov vcov", "covariance() for that of estimates, or corr() and std() for that of variables"),
    ("sem", "the `se` column of any estimate"),
    ("svychisq", "chisq()"),
    ("svyglm glm lm", "regress()"),
    ("skew kurt kurtosis prod", "estimate(f), which takes any statistic"),
    ("select pull get", "design[column]"),
    ("unweighted", "the `n` column of any estimate, or design.data"),
    ("as_survey_rep", "replicate()"),
    ("ungroup", "the design itself, which groupby() never changes"),
    ("plot hist boxplot", "tp.plot.estimates() on a result"),
    (
        "collect to_csv to_parquet to_excel to_stata",
        "to_frame(), which gives the data with its final weights",
    ),
]
_WAY_OF = {name: way for names, way in _WAYS for name in names.split()}


def no_such_verb(owner: Any, name: str, columns: pd.Index) -> NoSuchVerb:
    if name.startswith("_"):
        hint = ""
    elif name in columns:
        hint = f" For the column, write design[{name!r}]."
    elif name in _WAY_OF:
        hint = f" Use {_WAY_OF[name]}."
    elif hasattr(pd.DataFrame, name):
        hint = (
            f" For the unweighted rows, use design.data.{name}. To change them, use assign(), or "
            "change the DataFrame and declare the design again."
        )
    else:
        hint = suggestion(name, (each for each in dir(type(owner)) if not each.startswith("_")))
    return NoSuchVerb(f"A {type(owner).__name__} has no {name!r}.{hint}")


class Hints:
    _state: State

    def __getattr__(self, name: str) -> NoReturn:
        columns = pd.Index([]) if name.startswith("_") else self._state.table.data.columns
        raise no_such_verb(self, name, columns)
