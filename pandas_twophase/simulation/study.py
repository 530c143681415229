"""Repeated sampling from a frame, with the real estimators run on every sample.

A `Scheme` draws a sample and declares it. `measures` says how well a variance method did over many
samples, with the Monte Carlo error of each figure.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, divide
from ..checks.declarations import check_declaration
from ..core.analyses import DomainChoice, DomainReader, Estimation
from ..core.path import estimate
from ..core.requests import Request
from ..designs.ordinary import OrdinaryDesign
from ..designs.pps.draw import Sampler
from ..designs.pps.frame import Frame
from ..designs.pps.pps_design import PpsDesign
from ..designs.sampling_design import SamplingDesign
from ..designs.selection import Selector
from ..designs.state import DesignState
from ..errors import (
    SurveyError,
    collect_warnings,
    listing,
    random_generator,
    refuse,
    warn,
    whole_number,
)
from ..inputs.columns import LabelIndex
from ..inputs.conditions import Condition
from ..inputs.domains import Domains, read_domains
from ..inputs.formula import working_formula
from ..inputs.query import Query
from ..inputs.table import Table
from ..resources import reserve, show
from ..results import with_labels
from ..statistics.outcomes import read_outcomes
from ..statistics.quantiles import Quantile, read_shares
from ..statistics.ratios import total_or_ratio
from ..statistics.statistic import Statistic
from ..variance.estimator import InferenceOptions
from .stratified import StratifiedSampler

FIGURES = ("estimate", "variance", "ci_low", "ci_high", "warned")


class Scheme(ABC):
    table: Table  # the frame
    size: Any
    groups: Any = None  # of alike areas

    @abstractmethod
    def draw(self, generator: np.random.Generator) -> SamplingDesign:
        """Draw one sample, and declare it."""


class TwoPhaseScheme(Scheme):
    def __init__(self, frame: Frame, n: Any, order: Any, groups: Any) -> None:
        self.table, self.size, self.groups, self._frame = (
            frame.table,
            frame.names.size,
            groups,
            frame,
        )
        self._sampler = Sampler(
            frame.table, frame.names, frame.layout, n, Selector(frame.table, order)
        )

    def draw(self, generator: np.random.Generator) -> SamplingDesign:
        sample = Table(self._sampler.draw(generator), "sample")
        design = PpsDesign(sample, self._frame.names, weight="weight", frame=self._frame)
        check_declaration(design)
        return design if self.groups is None else design.with_area_groups(self.groups, design.table)


class OneStageScheme(Scheme):
    def __init__(self, table: Table, strata: Any, size: Any, n: Any, order: Any) -> None:
        self.table, self.size, self._strata = table, size, strata
        self._sampler = StratifiedSampler(table, strata, size, n, order=order)

    def draw(self, generator: np.random.Generator) -> SamplingDesign:
        sample = Table(self._sampler.draw(generator), "sample")
        unused = dict.fromkeys(["psu", "unit", "unit_fpc", "probability", "lonely_psu"])
        return OrdinaryDesign(
            sample, strata=self._strata, weight="weight", fpc="unit_prob", **unused
        )


def _mean(values: Floats) -> Floats:
    return divide(np.nansum(values, axis=0), np.isfinite(values).sum(axis=0))


def _error(values: Floats) -> Floats:
    """The standard error of the mean over runs."""
    spread = _mean((values - _mean(values)) ** 2)
    return np.sqrt(divide(spread, np.isfinite(values).sum(axis=0) - 1))


@np.errstate(all="ignore")
def measures(
    truth: Floats, estimate: Floats, variance: Floats, low: Floats, high: Floats, warned: Floats
) -> dict[str, Floats]:
    """Summarise runs × rows arrays. Errors of functions of means come from the delta method."""
    count = np.isfinite(estimate).sum(axis=0)
    squares = (estimate - _mean(estimate)) ** 2 * count / (count - 1)
    true, mean = _mean(squares), _mean(variance)
    ratio = np.sqrt(mean / true)
    misses = (variance / true - 1) ** 2
    stability = np.sqrt(_mean(misses))  # as Judkins (1990) defines it
    # The true variance is estimated from the same runs, and its error moves the stability too.
    moves = misses - 2 * _mean((variance / true - 1) * variance / true) * squares / true
    covered = np.where(np.isnan(high - low), np.nan, (low <= truth) & (truth <= high))
    return {
        "truth": truth,
        "bias": _mean(estimate) - truth,
        "true_se": np.sqrt(true),
        "mean_se": np.sqrt(mean),
        "se_ratio": ratio,
        "stability": stability,
        "coverage": _mean(covered),
        "ci_length": _mean(high - low),
        "warned": _mean(warned),
        "runs": np.isfinite(variance).sum(axis=0),
        "bias_mc_error": _error(estimate),
        "true_se_mc_error": _error(squares) / (2 * np.sqrt(true)),
        "mean_se_mc_error": _error(variance) / (2 * np.sqrt(mean)),
        "se_ratio_mc_error": ratio / 2 * _error(variance / mean - squares / true),
        "stability_mc_error": _error(moves) / (2 * stability),
        "coverage_mc_error": _error(covered),
        "ci_length_mc_error": _error(high - low),
    }


Progress = bool | Callable[[int, int], None]

# Runs go out in about 40 batches, for a smooth progress line. A batch has enough runs to repay
# sending the frame to a worker, and few enough to stop soon. No result depends on these.
_BATCHES, _FEWEST_RUNS, _MOST_RUNS = 40, 10, 100


@dataclass(frozen=True)
class Batch:
    """What some runs gave: runs × methods × figures × components × domains, and their errors."""

    figures: Floats
    errors: list[str]


def _already_built(statistic: Statistic) -> Request:
    """Let every method assess one statistic, which is estimated only once."""
    return Request(lambda table, weights, domains: statistic)


class Study:
    """Everything that a run needs, resolved in the caller so that any worker can do it."""

    def __init__(
        self,
        scheme: Scheme,
        *,
        variables: tuple[Any, Any],
        by: Any,
        where: Any,
        formula: Any,
        asked: InferenceOptions,
        q: Any = None,
        weighted_by: Any = None,
    ) -> None:
        if where is not None and not isinstance(where, str):
            raise SurveyError("simulate() takes where= as a query string, to test on each sample.")
        self._scheme, self._variables, self._by, self._asked = scheme, variables, by, asked
        self._q, self._weighted_by = q, weighted_by
        if q is None:
            refuse("A total or a ratio", weighted_by=weighted_by)
        else:
            refuse("A quantile", x=variables[1])
        self._where = None if where is None else Query(where)
        if self._where is not None and not self._where.row_by_row:
            raise SurveyError(
                f"where={where!r} depends on other rows, so it would pick different units in the "
                "frame and in each sample. Write fixed numbers, or put the test in a column."
            )
        self._formula = None
        if formula is not None:
            self._formula = working_formula(formula, scheme.table, scheme.size)
        self.scopes = [each.scope for each in (self._where, self._formula) if each is not None]
        conditions = () if self._where is None else (Condition.read(self._where, scheme.table),)
        self.domains = read_domains(scheme.table, by, conditions)
        self.truth = self._statistic(scheme.table, np.ones(len(scheme.table)), self.domains)
        self._index = LabelIndex(self.domains.levels, "the frame")

    def _statistic(self, table: Table, weights: Floats, domains: Domains) -> Statistic:
        if self._q is None:
            return total_or_ratio(table, weights, domains, *self._variables)
        outcomes = read_outcomes(table, self._variables[0], self._weighted_by)
        return Quantile(weights, domains, outcomes, shares=read_shares(self._q))

    def _declare(self, seed: list[int]) -> DesignState:
        sampling_design = self._scheme.draw(np.random.default_rng(seed))
        return DesignState(sampling_design, sampling_design.table)

    def methods(self, method: Any) -> list[str]:
        """Check the methods and the formula on one sample, so that a mistake shows at once."""
        with collect_warnings():
            state = self._declare([0])
        names = state.method_names(state.methods if method is None else method)
        state.check_formula(names, self._formula)
        if not {"hybrid_robust", "residual", "restratified"} & set(names):
            refuse(f"{listing(names)}", groups=self._scheme.groups)
        return names

    def run(self, methods: list[str], entropy: int, runs: range) -> Batch:
        shape = (len(runs), len(methods), len(FIGURES), *self.truth.estimate.shape)
        batch = Batch(np.full(shape, np.nan), [])
        if self.truth.is_total:  # a sample that misses a domain estimates its total as zero
            batch.figures[:, :, 0] = 0
        chosen = DomainChoice(self._by, self._where)
        for results, run in zip(batch.figures, runs, strict=True):
            with collect_warnings() as messages:
                state = self._declare([entropy, run])
                reader = DomainReader(state, chosen)
                domains = reader.domains(tuple(reader.keys))
                statistic = self._statistic(state.table, state.weights, domains)
                request = _already_built(statistic)
                places = self._index.find(domains.levels)
                for result, name in zip(results, methods, strict=True):
                    result[0][:, places] = statistic.estimate
                    messages.clear()
                    formula = (
                        self._formula if name in state.sampling_design.formula_methods else None
                    )
                    try:
                        options = replace(self._asked, method=name, formula=formula)
                        table = estimate(reader, Estimation([request], chosen, options))
                    except SurveyError as error:
                        batch.errors.append(str(error))
                        continue
                    figures = table.estimates[0][0].figures()
                    figures["warned"] = np.full(statistic.estimate.shape, bool(messages))
                    result[:, :, places] = [figures[each] for each in FIGURES]
        return batch


def simulate(
    study: Study,
    *,
    method: Any,
    runs: Any,
    seed: Any,
    executor: Executor | None,
    progress: Progress,
) -> pd.DataFrame:
    """Run a study. Each run has its own random stream, so how they are shared out is no matter."""
    runs, methods = whole_number("runs", runs, 2), study.methods(method)
    entropy = int(random_generator(seed).integers(2**62))
    reserve(
        f"A simulation of {runs:,} runs",
        runs,
        4 * len(methods) * len(FIGURES) * study.truth.estimate.size,  # and room to summarise them
        "Use fewer runs, methods or domains: 2,000 runs measure a coverage to half a point.",
    )
    step = min(max(runs // _BATCHES, _FEWEST_RUNS), _MOST_RUNS)
    parts = [range(start, min(start + step, runs)) for start in range(0, runs, step)]
    futures: list[Any] = []
    if not (executor is None or isinstance(executor, Executor)):
        raise SurveyError(
            "executor= must be a concurrent.futures executor, such as ProcessPoolExecutor() or a "
            "Dask client's client.get_executor()."
        )
    elsewhere = executor is not None and not isinstance(executor, ThreadPoolExecutor)
    if elsewhere and (names := [name for each in study.scopes for name in each.unportable()]):
        warn(
            f"{listing(names)} cannot be sent to another process, so the runs are made in this "
            "one. Define functions at the top of a module, or install cloudpickle."
        )
        executor = None
    done = []
    try:
        if executor is not None:
            futures.extend(executor.submit(study.run, methods, entropy, part) for part in parts)
        for place, part in enumerate(parts):
            done.append(futures[place].result() if futures else study.run(methods, entropy, part))
            if callable(progress):
                progress(part.stop, runs)
            elif progress:
                show(f"simulate: {part.stop:,} of {runs:,} samples", last=part.stop == runs)
    finally:  # after an interruption, the work that has not started must not start
        for future in futures:
            future.cancel()
    if errors := [error for batch in done for error in batch.errors]:
        if len(errors) == runs * len(methods):
            raise SurveyError(f"Every run failed. The first: {errors[0]}")
        warn(f"A method failed {len(errors):,} times; `runs` counts the rest. First: {errors[0]}")
    return _table(study, methods, np.concatenate([batch.figures for batch in done]))


def _table(study: Study, methods: list[str], figures: Floats) -> pd.DataFrame:
    truth = study.truth
    # From runs × methods × figures × components × domains to figures × runs × result rows.
    by_row = figures.transpose(2, 0, 4, 3, 1)
    domain, component, method = np.indices(by_row.shape[2:]).reshape(3, -1)
    columns = {
        "variable": [truth.components[each].variable for each in component],
        "statistic": [truth.name] * len(method),
        "method": [methods[each] for each in method],
        **measures(truth.estimate[component, domain], *by_row.reshape(*by_row.shape[:2], -1)),
        **{
            name: [truth.components[each].extra[name] for each in component]
            for name in truth.components[0].extra
        },
    }
    return with_labels(study.domains.labels, domain, columns)
