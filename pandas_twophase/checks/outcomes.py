"""Warnings about the values that enter an estimate: codes, large units, heaps, and derivatives."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Flags, Floats, cross, divide, group_sums
from ..designs.state import DesignState
from ..errors import listing, warn
from ..inputs.codebook import Coding
from ..inputs.domains import Domains, Key
from ..psus.clustering import Clustering
from ..statistics.custom import Custom
from ..statistics.poverty import Poverty
from ..statistics.quantiles import HEAP, Distribution
from ..statistics.statistic import Statistic
from ..variance.estimator import VarianceEstimator, place_of

_OF_LEVELS = ("proportion", "count")  # how the names start of statistics that read no amounts
# These may read a column either way, as C(region) does, so only codes for no answer are doubted.
_OF_EITHER = ("regress", "predict", "slope", "derive", "estimate", "custom")
_NO_ANSWER = re.compile(
    r"refus|n[o’']t know|missing|no answer|no response|not (applicable|answered|asked|stated|"
    r"ascertained)|inapplicable|declined|skip|prefer not|^(n/?a|dk|unknown)$",
    re.IGNORECASE,
)
_FEW = 3  # effective contributors to the variance, (Σ e²)² / Σ e⁴
# Normal values have one such contributor for every three degrees of freedom, and seldom so few.
_DF_FOR_EACH = 20
_REACH = 2.5  # standard errors of the line, within which it lies in 99 samples of 100
_PERIODS = {"year", "yr", "wave", "round", "period", "cycle", "quarter", "month", "date"}
_LEAST_ROWS = 2 * HEAP  # more than the members of a household, who share one income
_STEP = 1e-4  # of each weight
_DIRECTIONS = 3
_WRONG = 0.05  # the relative gap from which a standard error would mislead


def check_labelled_codes(state: DesignState, statistic: Statistic) -> None:
    """Warn of codes that enter an estimate as amounts, although a codebook gives them words.

    Before `label`, doubt every labelled code. After it, doubt those that look like no answer.
    """
    codebook = state.codebook
    if statistic.name.startswith(_OF_LEVELS):
        return
    doubts_all = not (codebook.is_applied or statistic.name.startswith(_OF_EITHER))
    read = {(name, each.domains): None for each in statistic.components for name in each.reads}
    for name, domains in read:
        if name not in codebook.codings:
            continue
        coding = codebook.codings[name]
        codes = _doubtful(coding, _codes_in(state, name, coding, domains), doubts_all)
        if not codes:
            continue
        named = listing(f"{c:g}: {coding.words.get(c, 'declared missing')}" for c in codes)
        remedy = "Call label() on the design, which applies the file's labels and missing codes."
        if codebook.is_applied or not coding.missing.among(np.array(codes)).any():
            remedy = (
                "" if codebook.is_applied else "Call label() to apply the file's labels. "
            ) + f"List any code that means no answer, as in label(missing={{{name!r}: [...]}})."
        warn(f"Column {name!r} has codes that are taken as amounts here: {named}. {remedy}")


def _codes_in(state: DesignState, name: Any, coding: Coding, domains: Domains) -> list[float]:
    """List the labelled and the missing codes among the rows of some domains."""
    table = state.table
    if name in table.imputed_columns or (
        name in table and table.data[name].dtype.kind not in "iuf"
    ):
        return []
    labelled = [code for code in coding.words if not isinstance(code, str)]
    if table.condensed is not None:  # Dask's stand-ins do not show the rows' own values
        return [c for c in labelled if c in coding.answers() or not state.codebook.is_applied]
    values = table.numbers(name)[domains.codes < domains.count]
    return np.unique(values[np.isin(values, labelled) | coding.missing.among(values)]).tolist()


def _doubtful(coding: Coding, codes: list[float], doubts_all: bool) -> list[float]:
    """Keep the codes to warn of, with those that look like no answer first."""
    is_declared = dict(zip(codes, coding.missing.among(np.array(codes)), strict=True))
    no_answer = [c for c in codes if is_declared[c] or _NO_ANSWER.search(str(coding.words.get(c)))]
    return list(dict.fromkeys([*no_answer, *codes * doubts_all]))


def check_large_units(estimator: VarianceEstimator, statistic: Statistic) -> None:
    """Warn of a total whose variance comes from a few large units, in a sample without clusters.

    The population then has more such units, which most samples miss. Those samples have both a low
    estimate and a small standard error, so the interval falls short, and nearly always on one side.
    """
    estimate, noun = estimator.quietly(statistic), estimator.psu_noun
    found = _rests_on_large_units(
        statistic, estimator.declared_psus, estimate.variance, estimate.df
    )
    if found.any():
        warn(
            f"A few large {noun}s give most of the variance {place_of(statistic, found)}. Samples "
            f"that miss such {noun}s are common, so the true total lies above the interval more "
            "often than it should. Check those values, and benchmark to a measure of size if you "
            "have one."
        )


def _rests_on_large_units(
    statistic: Statistic, psus: Callable[[], Clustering], variance: Floats, df: Floats
) -> Flags:
    found = np.zeros(variance.shape, dtype=bool)
    for component, (own, most) in enumerate(zip(variance, df, strict=True)):
        rows = statistic.rows(component)
        rows = replace(rows, sizes=statistic.influence(component, rows.codes))
        # Most large samples show at a glance that no row is so large.
        if not (own < 8 * _FEW * np.abs(rows.parts).max(initial=0) ** 2).any():
            continue
        squares, fourths = psus().contributions(rows)
        few = divide(squares**2, fourths, np.inf) < np.minimum(_FEW, most / _DF_FOR_EACH)
        # A benchmark, or a large sampling fraction, may already have taken their variance away.
        found[component] = few & (own > squares / 2)
    return found


def check_relative_line(estimator: VarianceEstimator, poverty: Poverty) -> None:
    """Warn of a poverty line that comes from only a part of the sample, or that lies near a heap.

    If the line could lie on either side of a heap of equal incomes, the rate jumps by the whole
    heap from one sample to another. The smooth density through which the line's error is counted
    cannot show that.
    """
    recipe = estimator.method.recipe
    if recipe is not None and recipe.is_domain:
        warn(
            "These rows are only a domain of their sample, so the poverty line comes from their "
            "own median. For the whole sample's, use the whole file or pass line=."
        )
    periods = [key.name for key in poverty.domains.ranks if _is_period(key)]
    if periods and not poverty.has_line_by:
        warn(
            f"All the levels of {listing(periods)} share one poverty line, from their pooled "
            "median, so a general rise in incomes shows as a fall in poverty. For a line in each, "
            f"pass line_by={periods[0]!r}. If one line is meant, pass line_by=[] or a fixed line=."
        )
    if poverty.power:  # a gap does not jump as the line crosses a heap
        return
    at_median = estimator.quietly(poverty.with_line.below_median).se
    rates = estimator.quietly(poverty).se
    for whole, error, se in zip(poverty.wholes, at_median, rates, strict=True):
        _warn_of_heap(whole, poverty.domains, poverty.weights, poverty.share, error, se)


def _is_period(key: Key) -> bool:
    """Regions rightly share a national line, so only what seems to be a time is doubted."""
    is_time = key.shown.dtype.kind == "M" or isinstance(key.shown.dtype, pd.PeriodDtype)
    is_year = key.shown.dtype.kind in "iuf" and key.shown.dropna().between(1900, 2100).all()
    words = set(re.findall(r"[a-z]+", str(key.name).lower()))
    return key.labels.count > 1 and bool(is_time or is_year or words & _PERIODS)


def _warn_of_heap(
    whole: Distribution, domains: Domains, weights: Floats, share: float, error: Floats, se: Floats
) -> None:
    """`error` is the se of F̂ at each median, and `se` that of each rate under a fixed line."""
    y, codes = whole.outcome, domains.without(whole.outcome.missing).codes
    error = np.nan_to_num(error)
    ends = np.clip([0.5 - _REACH * error, 0.5 + _REACH * error], 0, 1)
    low, high = (np.append(share * whole.invert(end), np.nan)[whole.codes] for end in ends)
    # An income that equals the line is not below it, so one at the highest line is never poor.
    near = np.flatnonzero((low <= y.values) & (y.values < high) & (codes < domains.count))
    if len(near) < _LEAST_ROWS:
        return
    incomes, income = np.unique(y.values[near], return_inverse=True)
    heap, domain, income = cross(codes[near], domains.count, income, len(incomes))
    weights = y.counted(weights)
    sizes = group_sums(weights, codes, domains.count + 1)
    jump = divide(np.bincount(heap, weights[near]), sizes[domain], 0)
    # A heap adds up to half its share to the rate's error. One of a whole se adds a tenth to it.
    large = (np.bincount(heap) >= _LEAST_ROWS) & (jump > se[domain])
    if large.any():
        worst = np.argmax(np.where(large, jump, 0))
        warn(
            f"Up to {jump[worst]:.1%} of the weight in {domains.name(np.unique(domain[large]))} "
            f"has the same {y.name!r}, such as {incomes[income[worst]]:,.6g}, within the poverty "
            "line's own error. The rate jumps as the line crosses that heap, so se may be far too "
            "small. Pass a fixed line=, or use the poverty gap, power=1, which does not jump."
        )


def check_own_influence(statistic: Custom) -> None:
    """Warn if the influence values that a user gave are not the derivatives of their function.

    Move the weights a little at random, and compare the function's change with Σ δw u.

    A function that jumps, as a quantile does, changes at other rates over steps of two sizes. It
    has no derivative to compare, and passes.
    """
    weights, domains = statistic.weights, statistic.domains
    random = np.random.default_rng(0)
    stated, coarse, fine = [], [], []
    for _ in range(_DIRECTIONS):
        move = weights * random.standard_normal(len(weights))
        parts = [move * statistic.influence(k, 0) for k in range(len(statistic.components))]
        stated.append([group_sums(each, domains.codes, domains.count + 1)[:-1] for each in parts])
        coarse.append((statistic.value(weights + _STEP * move) - statistic.estimate) / _STEP)
        fine.append(
            (statistic.value(weights + _STEP / 10 * move) - statistic.estimate) / _STEP * 10
        )
    size = np.linalg.norm(fine, axis=0)
    is_smooth = divide(np.linalg.norm(np.subtract(coarse, fine), axis=0), size) < _WRONG / 5
    is_wrong = divide(np.linalg.norm(np.subtract(stated, fine), axis=0), size) > _WRONG
    if (wrong := is_smooth & is_wrong & (size > statistic.rounding / _STEP)).any():
        names = [
            c.variable for c, own in zip(statistic.components, wrong, strict=True) if own.any()
        ]
        warn(
            f"influence= does not match how {listing(names)} changes with the weights in "
            f"{domains.name(wrong.any(axis=0))}, so se is wrong. Each value must be the derivative "
            "of f in its row's weight. For a mean that is (y − mean) / Σ w."
        )
