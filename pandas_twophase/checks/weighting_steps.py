"""Warnings about weighting and imputation: doubtful totals, narrow classes, and changed domains."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..arrays import (
    Codes,
    Flags,
    Floats,
    divide,
    group_sums,
    scatter,
)
from ..designs.state import DesignState
from ..errors import SurveyError, warn
from ..inputs.columns import Labels
from ..inputs.conditions import Condition
from ..inputs.domains import DomainRows, Domains, Key
from ..inputs.table import Table
from ..psus.clustering import Clustering
from ..statistics.statistic import Statistic
from ..variance.degrees_of_freedom import domains_behind
from ..variance.estimator import VarianceEstimator
from ..weighting.chain import (
    WeightingChain,
    WeightingStep,
)
from ..weighting.imputation import Imputation
from ..weighting.nonresponse import UnitRows

_SCALED = 1.5  # a mean weight below this has been scaled to the sample, and says nothing
_SEVERAL, _MANY = 3, 20  # factors that undercoverage seldom explains, and that it never does
_NEAR = 0.15  # the relative gap within which a column's mean explains a factor
_SEEN = 5000  # rows, which give those means closely enough
_MATTERS = 0.1  # of an estimate's weight. Losing so much of a variance takes 5% off its se.
_MOST_NAMED = 5  # classifications, as a list of labels is cut
_LEAST_ROWS = 10  # fewer may have the largest values by chance, or by being the largest units
_REMEDY = (
    "Choose rows by a column that is known for all of them, or use several random imputations "
    "with tp.Imputations."
)
# One respondent's residual shows none of a ratio's variance, and two show only half of it.
_FEW_RESPONDENTS = 2
# With fewer rows per unit on average, miscounted totals look like ordinary undercoverage.
_SEVERAL_ROWS = 1.4
_ABOUT = 0.2  # the relative gap within which a step's factor matches 1 / (rows per unit)


def warn_of_other_totals(
    table: Table, weights: Floats, step: WeightingStep, factor: float, design_columns: list[Any]
) -> None:
    """Warn of totals that change real weights many times over, as totals of something else do."""
    if weights.mean() < _SCALED:  # weights near 1 are often scaled up to a population
        return
    if step.measure is not None:
        if (
            factor < 1 / _SEVERAL
            and abs(factor * np.average(step.measure, weights=weights) - 1) < 0.5
        ):
            warn(
                f"These totals divide the weights by {1 / factor:,.0f}, because they are read as "
                "totals of measure=. If they are counts of rows, leave measure= out."
            )
        return
    are_shares = np.isclose(factor * weights.sum(), (1, 100)).any()
    too_few = factor < 1 / _MANY and factor * weights.mean() < 1 - _NEAR and not are_shares
    if too_few and step.title.startswith("calibrate"):
        warn(
            f"These totals divide the weights by {1 / factor:,.0f}, so that they add up to fewer "
            "than the sample's rows. Give the population's totals, or a DataFrame of all its rows."
        )
    if factor < _SEVERAL:
        return
    numeric = table.data.select_dtypes("number").columns.difference(design_columns, sort=False)
    rows = slice(None, None, len(table) // _SEEN + 1)
    means = (
        table.run(rows).frame()[numeric].astype(float).mul(weights[rows], axis=0).sum()
        / weights[rows].sum()
    )
    near = (means / factor - 1).abs().loc[lambda gap: gap < _NEAR]
    if len(near) or factor > _MANY:
        name = repr(near.idxmin()) if len(near) else ""
        remedy = f"say so with measure={name}"
        if step.title.startswith("calibrate"):
            remedy = f"multiply the terms by it, or use poststratify(measure={name})"
        warn(
            f"These totals multiply the weights by {factor:,.0f}, because they are read as counts "
            f"of rows. If they are totals of a column, {remedy}."
        )


@dataclass(frozen=True, eq=False)
class NarrowClasses:
    """Weighting classes that lie in one or two PSUs.

    A step fits something in each class, which uses up a contrast between that class's PSUs. In one
    PSU the residuals add up to zero and show none of its variance, and in two they show half.

    These are the narrow classes of one step, in each of its classifications. The rows of all other
    classes have the code -1.
    """

    step: str
    classes: list[tuple[str, Labels]]
    column: Any = None  # the only one that they bear on, if the step changes no weight


# What was found for each design and method, since the classes are the same in every call.
_FOUND: WeakKeyDictionary[DesignState, dict[str, list[NarrowClasses]]] = WeakKeyDictionary()


def check_classes(state: DesignState, estimator: VarianceEstimator, statistic: Statistic) -> None:
    """Warn of narrow classes that hold much of a statistic's weight, or of a total's amount."""
    if not (found := _narrow_classes_of(state, estimator)):
        return
    parts: dict[DomainRows, list[Any]] = {}
    for component in range(len(statistic.components)):
        for term in domains_behind(statistic, component):
            rows = term.rows
            if term.statistic.is_total:
                rows = replace(rows, sizes=term.influence(rows.codes))
            parts.setdefault(rows, []).extend(term.component.reads)
    _warn_of_narrow_classes(found, list(parts.items()), estimator.psu_noun)


def check_classes_in(state: DesignState, estimator: VarianceEstimator, domains: Domains) -> None:
    """Warn of narrow classes that hold much of some domains' weight, whatever is estimated."""
    rows: list[tuple[DomainRows, list[Any]]] = [(domains.rows(estimator.weights), [])]
    _warn_of_narrow_classes(_narrow_classes_of(state, estimator), rows, estimator.psu_noun)


def _narrow_classes_of(state: DesignState, estimator: VarianceEstimator) -> list[NarrowClasses]:
    by_method = _FOUND.setdefault(state, {})
    if estimator.name not in by_method:
        classes = state.sampling_design.classes()
        by_method[estimator.name] = _narrow_classes(state.chain, classes, estimator.declared_psus)
    return by_method[estimator.name]


def _narrow_classes(
    chain: WeightingChain, of_plan: list[tuple[str, Labels]], psus: Callable[[], Clustering]
) -> list[NarrowClasses]:
    """`psus` gives those of the rows that still have weight."""

    def narrow(
        classes: list[tuple[str, Labels]], rows: Codes | None, reached: Codes | None = None
    ) -> list[tuple[str, Labels]]:
        """`reached` has each row's class, where more rows get a fit than take part in it."""
        found = []
        for kind, labels in classes:
            codes = chain.of_kept(scatter(labels.codes, rows, len(chain.start), -1))
            own = DomainRows(np.where(codes < 0, labels.count, codes), labels.count, chain.weights)
            if (few := np.append(psus().in_two_psus(own) > 0, False)).any():
                codes = codes if reached is None else chain.of_kept(reached)
                found.append((kind, Labels(np.where(few[codes], codes, -1), labels.levels)))
        return found

    found = [NarrowClasses("the reweighted estimator", narrow(of_plan, None))]
    for applied in chain.steps:
        step = applied.step
        classes = narrow(step.classes(), applied.rows, None if step.fills is None else applied.cell)
        found.append(NarrowClasses(step.title, classes, step.fills))
    return [each for each in found if each.classes]


def _warn_of_narrow_classes(
    found: list[NarrowClasses], rows: list[tuple[DomainRows, list[Any]]], psu_noun: str
) -> None:
    """Name those that hold enough of an estimate to matter. `rows` come with the columns read."""
    for each in found:
        inside = np.any([labels.codes >= 0 for _, labels in each.classes], axis=0)
        named, most = np.zeros(len(inside), dtype=bool), 0.0
        for own in (own for own, reads in rows if each.column is None or each.column in reads):
            weights, bins = np.abs(np.nan_to_num(own.parts)), own.count + 1
            part, whole = (group_sums(w, own.codes, bins) for w in (weights * inside, weights))
            shares = np.append(divide(part, whole, 0)[:-1], 0)
            named |= (shares > _MATTERS)[own.codes] & (weights > 0)
            most = max(most, shares.max())
        if most > _MATTERS:
            warn(
                f"In {each.step}, {_names(each.classes, named)} rests on one or two {psu_noun}s, "
                f"and such classes hold up to {most:.0%} of an estimate's weight. The step uses up "
                f"what those {psu_noun}s show of the variance, so se may be far too small. Merge "
                f"classes until each has three {psu_noun}s or more."
            )


def _names(classes: list[tuple[str, Labels]], rows: Flags) -> str:
    met = [(kind, each, np.unique(each.codes[rows & (each.codes >= 0)])) for kind, each in classes]
    names = [f"{kind} {labels.names(codes)}" for kind, labels, codes in met if len(codes)]
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def check_earlier_queries(state: DesignState, name: Any, missing: Flags) -> None:
    """Refuse a query that read a column before it was imputed, and warn of one that may have.

    A test of a missing value fails, so such a domain has lost the rows that were then imputed.
    """
    for condition in state.conditions if missing.any() else ():
        read = _columns(condition, state.table)
        if name in read:
            raise SurveyError(
                f"An earlier query() reads {name!r}, so it judged the {missing.sum():,} rows that "
                f"impute() would fill by their missing values. {_REMEDY}"
            )
        is_hidden = not read or not state.assigned.isdisjoint(read)
        if is_hidden and not condition.mask[missing].any():
            warn(
                f"An earlier query() leaves out every row that lacks {name!r}. If it depends on "
                f"that column, the domain has lost the imputed rows. {_REMEDY}"
            )


def _columns(condition: Condition, table: Table) -> list[Any]:
    if condition.query is not None:
        return condition.query.columns(table)
    return [condition.named] if condition.named in table else []


def warn_of_groups_by_imputed(
    table: Table, keys: Sequence[Key], conditions: Sequence[Condition]
) -> None:
    """Warn of groups that are bands of an imputed column's reported values."""
    for name, imputed in table.imputed_columns.items():
        y, missing = imputed.values, imputed.missing
        # A key may well part the respondents from the imputed rows, since it shows both.
        found = [
            f"by={key.name!r}"
            for key in keys
            if _has_band(key.labels.codes, y, missing) and np.ptp(key.labels.codes[~missing])
        ]
        if any(_has_band(each.mask.astype(np.intp), y, missing) for each in conditions):
            found.append("The query or where=")
        if found:
            warn(
                f"{found[0]} seems to have been made from the reported values of {name!r}, and "
                "puts all its imputed rows on one side, whatever their values. If so, the "
                f"estimates are biased. {_REMEDY}"
            )


def _has_band(codes: Codes, y: Floats, missing: Flags) -> bool:
    """Tell whether the imputed rows share a level, and another has a range of y to itself."""
    if not missing.any() or np.ptp(codes[missing]):
        return False
    own, y, codes = codes[missing][0], y[~missing], codes[~missing]
    sizes = np.bincount(codes)
    low, high = np.full(len(sizes), np.inf), np.full(len(sizes), -np.inf)
    np.minimum.at(low, codes, y)
    np.maximum.at(high, codes, y)
    ordered = np.sort(y)
    in_range = np.searchsorted(ordered, high, side="right") - np.searchsorted(ordered, low)
    bands = (in_range == sizes) & (sizes >= _LEAST_ROWS)
    return bool((bands & (np.arange(len(sizes)) != own)).any())


def warn_of_few_respondents(step: Imputation) -> None:
    """Warn of the classes whose values are imputed from only one or two respondents."""
    respondents = np.bincount(step.cell, step.has_ratio, step.cells)
    if (few := step.needed & (respondents <= _FEW_RESPONDENTS)).any():
        warn(
            f"In {step.title}, class {step.labels.names(few)} is imputed from only one or two "
            f"respondents, so se may be far too small. {step.remedy}"
        )


def warn_if_counted_by_row(units: UnitRows, factor: float) -> bool:
    """Warn if totals that count units seem to have been met by adding up rows.

    The sign of that mistake is an overall `factor` near 1 / (rows per unit). Returns whether
    the warning was given.
    """
    rows = units.weights.sum() / (units.weights @ units.share)
    miscounted = bool(rows > _SEVERAL_ROWS and abs(factor * rows - 1) < _ABOUT)
    if miscounted:
        warn(
            f"These totals divide the weights by {1 / factor:.1f}, about the number of a "
            "unit's rows. They seem to count each unit once, but the sample is added up over "
            "its rows. Share the unit's amount among its rows, and benchmark that column."
        )
    return miscounted
