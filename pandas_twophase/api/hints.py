"""The hints that a design gives when it is asked for a method of pandas, R or Stata."""

from __future__ import annotations

from typing import TYPE_CHECKING, NoReturn

import pandas as pd

from ..designs.state import DesignState
from ..errors import NoSuchMethod, suggestion

# Each remedy is a call on the design itself, so it holds for its groups too. The tests run whatever
# stands between backticks.
_REMEDIES = {
    "loc iloc at iat filter where mask dropna drop_duplicates xs take sample tail nlargest "
    "nsmallest subset": (
        "`design.query(condition)` or `design.mean(y, where=condition)`, which narrow the domain "
        "and keep the design whole"
    ),
    "mutate transmute eval fillna replace astype apply map applymap transform insert clip round "
    "rank cut": "`design.assign(name=function)`",
    "value_counts size nunique unique mode tally survey_count survey_tally svytable": (
        "`design.count(by=column)` or `design.proportion(column)`"
    ),
    "group_by resample svyby": "`design.groupby(column)`",
    "cascade": "`design.groupby(column, margins=True)`",
    "aggregate summarise summarize across": "`design.agg(name=(y, 'mean'))`",
    "pivot pivot_table unstack interact": (
        "`design.crosstab(row, column)` or `design.mean(y, by=[row, column])`, and then "
        "`result.survey.table(row, column)`"
    ),
    "survey_mean svymean": "`design.mean(y)`",
    "survey_total svytotal": "`design.total(y)`",
    "survey_ratio svyratio": "`design.ratio(y, x)`",
    "survey_prop svyciprop": "`design.proportion(column)`",
    "survey_quantile svyquantile": "`design.quantile(y, 0.9)`",
    "min max": (
        "`design.data[y].min()` or `design.data[y].max()`. Those are the sample's own: it cannot "
        "estimate the population's extremes"
    ),
    "survey_median": "`design.median(y)`",
    "survey_var svyvar": "`design.var(y)`",
    "survey_sd sd": "`design.std(y)`",
    "survey_corr corrwith": "`design.corr(y, x)`",
    "cov vcov": (
        "`design.covariance(a=(y, 'mean'), b=(x, 'mean'))` for that of estimates, or "
        "`design.corr(y, x)` and `design.std(y)` for that of variables"
    ),
    "sem": "the standard error of any estimate, as in `design.mean(y)['se']`",
    "svychisq": "`design.chisq(row, column)`",
    "svyranktest": "`design.ranktest(y, column)`",
    "svygini": "`design.gini(y)`",
    "svyarpr svyfgt": "`design.poverty(y)`",
    "svyglm glm lm": "`design.regress('y ~ x')`",
    "svyolr polr": "`design.regress('I(y // 50) ~ x', 'ordinal')`",
    "svycoxph coxph": "`design.regress('y ~ x', 'cox', event='flag')`",
    "svykm survfit": "`design.survival(y, 'flag')`, where the flag marks the events",
    "select pull get": "`design.data[column]`, which is unweighted",
    "unweighted": "`design.data`, or the rows of any estimate, as in `design.mean(y)['n']`",
    "ungroup": "`design` itself, which groupby() never changes",
    "hist": "`tp.plot.distribution(design, y)`",
    "boxplot": "`tp.plot.distribution(design, y, by=column, kind='box')`",
    "plot": (
        "`tp.plot.estimates(result)`, `tp.plot.distribution(design, y)` or "
        "`tp.plot.scatter(design, x, y)`"
    ),
    "tbl_svysummary tbl_summary": "`design.summary([y, column], across=row)`",
    "collect to_csv to_parquet to_excel to_stata": (
        "`design.to_frame()`, which gives the data with its final weights"
    ),
}
_REMEDY_OF = {name: remedy for names, remedy in _REMEDIES.items() for name in names.split()}
_NEED_ESTIMATE = ("skew", "kurt", "kurtosis", "prod")


def _remedy(name: str, state: DesignState) -> str | None:
    """Give the call that does here what `name` does elsewhere, or None if there is none.

    Some remedies need replicates, and the replicate methods on offer depend on the design.
    """
    sampling_design = state.sampling_design
    method = next(
        (each for each in state.methods if each in sampling_design.replicate_methods), None
    )
    if name in _NEED_ESTIMATE and method:
        return f"`design.estimate(f, method={method!r})`, which takes any f(data, weights)"
    if name == "as_survey_rep" and method:
        if method == state.methods[0]:
            return "`design` itself, which already has replicates"
        return f"`design.replicate({method!r})`"
    return _REMEDY_OF.get(name)


def _hint(owner: Hints, name: str) -> str:
    """Write the advice for an attribute that a design or its groups do not have."""
    is_of_design = any(hasattr(kind, name) for kind in Hints.__subclasses__())
    if is_of_design and not hasattr(type(owner), name):  # groups lack a design's steps
        return f" Use `design.{name}`, before groupby()."
    if name in owner._state.table:
        return (
            f" To estimate from the column, name it, as in `design.count(by={name!r})`. Its "
            f"unweighted values are `design.data[{name!r}]`."
        )
    if remedy := _remedy(name, owner._state):
        return f" Use {remedy}."
    if hasattr(pd.DataFrame, name):
        return (
            f" For the unweighted rows, use `design.data.{name}`. To change them, use "
            "`design.assign(name=function)`, or change the DataFrame and declare the design again."
        )
    return suggestion(name, (each for each in dir(type(owner)) if not each.startswith("_")))


class Hints:
    """The part of a design that answers an unknown attribute with advice."""

    _state: DesignState

    if not TYPE_CHECKING:  # a type checker would take this to allow any name

        def __getattr__(self, name: str) -> NoReturn:
            # Copying and unpickling ask for private names before there is any state to read.
            hint = "" if name.startswith("_") else _hint(self, name).replace("`", "")
            raise NoSuchMethod(f"A {type(self).__name__} has no {name!r}.{hint}")
