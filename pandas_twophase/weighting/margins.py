"""Reading the margins of `poststratify` and `rake`, and building their weighting step.

Published totals are rounded, so two margins may disagree on a sum that they share. Differences
within rounding are reconciled before raking, and larger ones are refused.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import TINY, Codes, Floats, adder, crossed, per_group
from ..errors import SurveyError, between, choice, listing, refuse
from ..inputs.columns import LabelIndex, Labels
from ..inputs.domains import without_empty_rows
from ..inputs.table import Table, as_list
from ..resources import reserve
from .calibration import Calibration, Distance
from .chain import Targets, WeightingStep
from .controls import FirstPhase, names_first_phase, read_distance
from .raking import LimitedRaking, Raking, RakingMargin, level_indicators

# The limits on the allowance for rounding, as shares of the population. The least is the error of
# single precision, and the most is more than any published table is rounded by.
_LEAST_ROUNDING, _MOST_ROUNDING = 1e-6, 0.02
_SWEEPS = 200  # the most sweeps in `reconciled`; sums that nearly agree take only a few
_TOLERANCE = 1e-14  # the relative error allowed in a shared sum, well within that of raking


NO_LABEL = "(missing)"


def read_margins(
    table: Table,
    weights: Floats,
    controls: list[tuple[Any, Any]],
    *,
    title: str,
    measure: Any,
    total: Any,
    bounds: Any = None,
    missing: Any = "error",
    limits: Any = None,
    first_phase: FirstPhase | None = None,
) -> WeightingStep:
    """Build the step of `poststratify` or `rake`.

    `controls` has one pair for each margin: its column or columns, and their totals. The step is a
    `Raking`, or a `Calibration` with `bounds`, or a `LimitedRaking` with `limits`. With
    `first_phase`, all the totals are that phase's estimates.
    """
    keep = choice("missing", missing, ("error", "keep")) == "keep"
    names = [by for by, _ in controls]
    if first_phase is None:
        keys = [_key(table, by, keep) for by in names]
        totals = [_totals(key, by, given) for key, (by, given) in zip(keys, controls, strict=True)]
        size = _population(names, totals, total)
    else:
        _check_first_phase(controls, total=total, limits=limits, missing=missing if keep else None)
        keys, targets = _of_first_phase(first_phase, table, names, measure)
    if len(keys) > 1:
        count = sum(key.count for key in keys)
        reserve("Raking", count, count, "Merge levels, or poststratify on one margin.")
    labels = [[*key.levels, *[NO_LABEL] * bool(key.codes.max() == key.count)] for key in keys]
    if limits is None:
        cell, levels = crossed(
            [(key.codes, len(own)) for key, own in zip(keys, labels, strict=True)]
        )
    else:
        cell, levels = np.arange(len(table)), [key.codes for key in keys]
    margins = tuple(map(RakingMargin, names, levels, labels))
    if first_phase is None:
        targets = _targets(margins, reconciled(margins, totals), size)
    amounts = None if measure is None else table.amounts(measure)
    if bounds is None and limits is None:
        return Raking(title, cell, margins, targets, amounts)
    common: dict[str, Any] = {
        "title": title,
        "cell": cell,
        "matrix": level_indicators(margins),
        "targets": targets,
        "names": [name for margin in margins for name in margin.names],
        "classified": [margin.of_rows(cell) for margin in margins],
    }
    if limits is None:
        return Calibration(**common, distance=read_distance("raking", bounds), measure=amounts)
    refuse("rake(limits=), which holds each row's own weight,", bounds=bounds, measure=measure)
    step = LimitedRaking(
        **common,
        distance=Distance("raking"),
        limits=_limits(limits),
        total=size,
        first_levels=len(labels[0]),
    )
    _check_reachable(step, weights, limits)
    return step


def _check_first_phase(controls: list[tuple[Any, Any]], **unusable: Any) -> None:
    """Refuse the arguments that cannot go with totals from the first phase."""
    refuse("A step to the totals of the first phase", **unusable)
    if known := [by for by, given in controls if not names_first_phase(given)]:
        raise SurveyError(
            f"rake() cannot meet the first phase's totals together with those given for "
            f"{listing(known)}, since they add up to different populations. Rake to the first "
            "phase, and then to the known totals in a second step."
        )


def _of_first_phase(
    first_phase: FirstPhase, table: Table, names: list[Any], measure: Any
) -> tuple[list[Labels], Targets]:
    """Give each margin's levels in the sample, and the first phase's estimates of their totals."""
    amounts = None if measure is None else first_phase.table.amounts(measure)
    keys, indicators = [], []
    for by in names:
        whole, key = first_phase.table.key(by), table.key(by)
        places = LabelIndex(whole.levels, f"column {by!r}").find(key.levels)
        if (unsampled := np.bincount(places, minlength=whole.count) == 0).any():
            raise SurveyError(
                f"The first phase has levels of {by!r} in which no second-phase row has weight: "
                f"{whole.names(unsampled)}. Merge each with a sampled level."
            )
        keys.append(key)
        indicators.append(adder(np.argsort(places)[whole.codes], key.count, amounts))
    return keys, first_phase.targets([sparse.vstack(indicators).T])


def _key(table: Table, by: Any, keep: bool) -> Labels:
    """Give each row's level of one margin.

    With `keep`, a row with a missing category gets the code after the last level's.
    """
    labelled = np.all([table.labels(name).codes >= 0 for name in table.names(by)], axis=0)
    if labelled.all() or not labelled.any():
        return table.key(by)
    if not keep:
        raise SurveyError(
            f"{table.title(by)} has missing labels in {np.count_nonzero(~labelled):,} rows. Give "
            "every row a label, or let those rows keep their share with rake(missing='keep')."
        )
    key = table.where(labelled).key(by)
    return Labels(per_group(key.codes, np.flatnonzero(labelled), len(table), key.count), key.levels)


def _population(names: list[Any], totals: list[Floats], total: Any) -> float | None:
    """Give the population size, or None to keep the weights' own sum."""
    sums = [float(each.sum()) for each in totals]
    if total is None:
        if max(sums) - min(sums) > rounding_of_sum(np.concatenate(totals), max(sums)):
            raise SurveyError(
                f"Raking cannot converge: the totals of {listing(names)} add up to "
                f"{listing(sums)}. Make them add up to the same population."
            )
        return sums[0]
    for name, shares, given in zip(names, totals, sums, strict=True):
        if all(
            abs(given - whole) > rounding_of_sum(shares, whole) * (1 + TINY) for whole in (1, 100)
        ):
            raise SurveyError(
                f"With total=, the totals of {name!r} are shares or percentages, but they add up "
                f"to {given:.6g} and not to 1 or 100. Correct them, or for counts leave total= out."
            )
    if isinstance(total, str):
        choice("total", total, ("keep",))
        return None
    return between("total", total, 0, np.finfo(float).max)


def _targets(
    margins: tuple[RakingMargin, ...], totals: list[Floats], size: float | None
) -> Targets:
    """Give the target totals of all the margins' levels.

    The rows with a missing category form a level that keeps its share of the weight. The weight of
    the other rows is divided among the margin's levels in proportion to `totals`.
    """
    lacking = [margin.level == len(own) for margin, own in zip(margins, totals, strict=True)]
    pattern, lacks = crossed([(each.astype(np.intp), 2) for each in lacking])
    lines: list[Floats] = []
    for own, gap in zip(totals, lacks, strict=True):
        shares = np.outer(1 - gap, own / own.sum())
        lines.append(np.column_stack([shares, gap]) if gap[pattern].any() else shares)
    if size is not None and not np.any(lacking):
        return Targets(size * np.hstack(lines)[pattern[:1]])
    return Targets(np.hstack(lines), pattern, size)


def _limits(limits: Any) -> tuple[float, float]:
    """Check `limits`, and give the least and the greatest multiple of the mean weight."""
    try:
        low, high = (
            edge if v is None else float(v) for v, edge in zip(limits, (0, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low < 1 < high:
        raise SurveyError(
            f"limits={limits!r} must be the least and the greatest multiple of the mean weight, on "
            "either side of 1, such as (0.3, 5)."
        )
    return low, high


def _check_reachable(step: LimitedRaking, weights: Floats, limits: Any) -> None:
    """Name a level that cannot be met even on its own, before any time is spent on all of them."""
    needed = step.targets.of(weights[:, None])[:, 0] / step.matrix.sum(axis=0)
    needed /= (step.total or weights.sum()) / len(weights)
    if (beyond := (needed < step.limits[0]) | (needed > step.limits[1])).any():
        raise SurveyError(
            f"No weights within limits={limits!r} meet the total of "
            f"{', '.join(np.array(step.names)[beyond][:5])}, whose rows need "
            f"{listing(needed[beyond].round(2))} times the mean weight on average. "
            f"{step.remedy}"
        )


def _totals(key: Labels, by: Any, given: Any) -> Floats:
    """Give one margin's totals in the order of the sample's levels, which they must match."""
    if not isinstance(given, Mapping | pd.Series):
        raise SurveyError(
            f"The totals of {by!r} must map each level to its total, as a dict or a Series, not a "
            f"{type(given).__name__}. On a two_phase() design they may also be 'first_phase'."
        )
    names = as_list(by)
    named = given.index.names if isinstance(given, pd.Series) else []
    if len(named) == len(names) > 1 and set(named) == set(names):
        given = cast(pd.Series, given).reorder_levels(names)
    given = without_empty_rows(given)
    labels = [key for key, _ in given]
    if len(names) > 1 and not all(isinstance(e, tuple) and len(e) == len(names) for e in labels):
        raise SurveyError(
            f"The totals of {by!r} need a label for each of those columns, as the Series from "
            f"groupby({names!r}) has, but they have {listing(labels)}."
        )
    counts = Table(pd.DataFrame({"totals": [v for _, v in given]}, index=labels), "call")
    values = counts.amounts("totals")
    places = LabelIndex(key.levels, f"column {by!r}").find(labels)
    if (unsampled := (places < 0) & (values > 0)).any():
        raise SurveyError(
            f"The totals of {by!r} have levels with no sample: "
            f"{Labels(places, labels).names(unsampled)}. Name each as the sample does, or merge "
            f"it with a sampled level. The sample has {listing(key.levels)}."
        )
    found = places >= 0
    if (repeated := np.bincount(places[found], minlength=key.count) > 1).any():
        raise SurveyError(f"The totals of {by!r} repeat {key.names(repeated)}. Give each once.")
    totals = per_group(values[found], places[found], key.count)
    if (totals == 0).any():
        raise SurveyError(
            f"The sample has levels of {by!r} with no total above zero: {key.names(totals == 0)}. "
            "Give a total for each."
        )
    return totals


def rounding_of_sum(totals: Floats, population: float) -> float:
    """Give the most that rounding each total could have made the margins' sums differ by."""
    most = _unit(totals) * len(totals) / 2
    return float(np.clip(most, _LEAST_ROUNDING * population, _MOST_ROUNDING * population))


def _unit(totals: Floats) -> float:
    """Give the largest power of ten that the totals may have been rounded to."""
    units = 10.0 ** np.arange(6, -7, -1)
    whole = [
        np.allclose(totals / unit, np.round(totals / unit), rtol=TINY, atol=0) for unit in units
    ]
    return float(units[np.argmax(whole)]) if any(whole) else 0.0


def reconciled(margins: Sequence[RakingMargin], totals: list[Floats]) -> list[Floats]:
    """Give each margin's totals as shares, scaled to agree with earlier margins on shared sums."""
    shares = [each / each.sum() for each in totals]
    for later in range(1, len(margins)):
        shared = []
        for earlier in range(later):
            pair = (margins[earlier], margins[later]), (totals[earlier], totals[later])
            if (blocks := _shared_blocks(*pair)) is not None:
                _check_within_rounding(*pair, blocks)
                shared.append((blocks[1], np.bincount(blocks[0], shares[earlier])))
        for _ in range(_SWEEPS):
            before = shares[later]
            for block, wanted in shared:
                shares[later] = shares[later] * (wanted / np.bincount(block, shares[later]))[block]
            if np.allclose(shares[later], before, rtol=_TOLERANCE, atol=0):
                break
    return shares


def _shared_blocks(margins: Sequence[RakingMargin], totals: Sequence[Floats]) -> list[Codes] | None:
    """Find the smallest sets of rows that are whole levels of both margins, if there are several.

    They are the levels of a column that both have, or the regions in which one's districts lie.
    Returns the set of each level of either margin.
    """
    (first, second), (count, other) = (each.level for each in margins), map(len, totals)
    labelled = first < count
    if not np.array_equal(labelled, second < other):  # then their totals are of different rows
        return None
    links = (np.ones(labelled.sum()), (first[labelled], count + second[labelled]))
    graph = sparse.csr_matrix(links, shape=(count + other, count + other))
    block_count, block = connected_components(graph, directed=False)
    return np.split(block, [count]) if block_count > 1 else None


def _check_within_rounding(
    margins: Sequence[RakingMargin], totals: Sequence[Floats], blocks: list[Codes]
) -> None:
    """Refuse two margins whose shared sums differ by more than rounding can explain."""
    sums = [np.bincount(block, own) for block, own in zip(blocks, totals, strict=True)]
    first, second = (each / each.sum() for each in sums)
    cells = np.bincount(np.concatenate(blocks))
    # A share is moved by the rounding of its own totals, and by that of the sum of all of them.
    most = min(_unit(each) / each.sum() for each in totals) * (cells + first * cells.sum()) / 2
    if (apart := np.abs(first - second) > np.clip(most, _LEAST_ROUNDING, _MOST_ROUNDING)).any():
        block = int(np.argmax(apart))
        levels = [margins[0].levels[each] for each in np.flatnonzero(blocks[0] == block)]
        raise SurveyError(
            f"Raking cannot converge: the rows at {listing(levels)} of {margins[0].title!r} are "
            f"also whole levels of {margins[1].title!r}, and those margins give them "
            f"{sums[0][block]:.8g} and {sums[1][block]:.8g}. Make the totals agree, or merge "
            "sparse levels."
        )
