"""Weighting classes that lie in one or two PSUs.

A step fits something in each class, which uses up a contrast between that class's PSUs. In one PSU
the residuals add up to zero and show none of its variance, and in two they show half.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..arrays import Codes, Flags, divide, group_sums, scatter
from ..designs.state import DesignState
from ..errors import warn
from ..inputs.columns import Labels
from ..inputs.domains import DomainRows, Domains
from ..psus.clustering import Clustering
from ..statistics.statistic import Statistic
from ..variance.degrees_of_freedom import domains_behind
from ..variance.estimator import VarianceEstimator
from ..weighting.chain import WeightingChain

_MATTERS = 0.1  # of an estimate's weight. Losing so much of a variance takes 5% off its se.
_MOST_NAMED = 5  # classifications, as a list of labels is cut


@dataclass(frozen=True, eq=False)
class NarrowClasses:
    """Those of one step, in each of its classifications. Other rows have the code -1."""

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
