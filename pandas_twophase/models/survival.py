"""The weighted Kaplan–Meier curve: S(t) = Π (Y − D) / Y over the times of events up to t.

At each, Y is the weight still at risk and D that of the events. A time that is censored at an event
counts as at risk for it. A row's linearised value is the derivative of S(t) in its weight,

    S(t) Σ [ 1(it outlives the event) / (Y − D) − 1(it is at risk) / Y ],

which is a cumulative sum that stops at t or at the row's own time (Williams 1995).

Williams, R. L. (1995). Product-limit survival functions with correlated survival times. Lifetime
Data Analysis, 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Codes, Floats, cross, divide, emptied, scatter
from ..errors import SurveyError, warn
from ..inputs.columns import is_number
from ..inputs.domains import Domains
from ..inputs.factors import missing_in
from ..inputs.table import Table, as_list
from ..inputs.terms import warn_of_hidden_gaps
from ..replicates.replicate_weights import ReplicateWeights
from ..resources import blocks, reserve
from ..statistics.statistic import LOGIT, Component, Deviations, Statistic, lookup
from .model_data import check_times, column_or_expression, read_events

_FOR_EACH_ESTIMATE = 24  # numbers, in the working tables and the result


@dataclass(frozen=True)
class CurveSlopes:
    """The derivatives of one domain's log S(t) in the weights of its cells, at all the times t."""

    domain: int
    cells: slice  # the domain's cells, in the order of their times
    passed: Codes  # for each t, the number of those cells up to it
    own: Floats  # each cell's derivative, which is the same at every t that it has passed
    outliving: Floats  # for each t, the derivative in any later cell

    def up_to(self, values: Floats) -> Floats:
        """For each t, sum values over the cells up to it. The last axis has the domain's cells."""
        sums = np.cumsum(values, axis=-1)
        return np.insert(sums, 0, 0, axis=-1)[..., self.passed]

    def after(self, values: Floats) -> Floats:
        """For each t, sum values over the later cells."""
        sums = np.cumsum(values[..., ::-1], axis=-1)
        return np.insert(sums, 0, 0, axis=-1)[..., len(self.own) - self.passed]

    def total(self, values: Floats) -> Floats:
        """For each t, sum derivative × value over all the cells."""
        return self.up_to(self.own * values) + self.outliving * self.after(values)


class Survival(Statistic):
    """The rows are summed in cells: by domain, then by time, with the events first."""

    name = "survival"
    scale = LOGIT
    interval = "share"
    has_common_rows = True

    def __init__(
        self, table: Table, weights: Floats, domains: Domains, *, time: Any, event: Any, at: Any
    ) -> None:
        super().__init__(weights, domains)
        factor = column_or_expression(event, table)
        self._times, value = table.numbers(time), factor.evaluate(table)
        missing = np.isnan(self._times) | missing_in(value)
        known = domains.without(missing if missing.any() else None)
        rows = np.flatnonzero(known.codes < domains.count)
        warn_of_hidden_gaps(factor, table, known.codes < domains.count)
        times, events = self._times[rows], read_events(value, rows)
        check_times(times, time)
        self._at = np.unique(times[events == 1]) if at is None else _read_at(at)
        if not len(self._at):
            raise SurveyError(f"event={event!r} marks no events in these rows. Check its coding.")
        if at is not None:  # a plot then has points, since the steps between them are not known
            self.trailing["chosen_times"] = True
        remedy = "Give at= fewer times, or ask for fewer groups."
        reserve("The curves", len(self._at), _FOR_EACH_ESTIMATE * domains.count, remedy)
        reads = [time, *factor.columns]
        self.components = [Component(time, reads, known, {"time": t}) for t in self._at.tolist()]

        distinct, place = np.unique(times, return_inverse=True)
        cell, domain, step = cross(
            known.codes[rows], domains.count, 2 * place + (events == 0), 2 * len(distinct)
        )
        self._cell = scatter(cell, rows, len(weights), len(step))
        self._is_event, self._cell_times = step % 2 == 0, distinct[step // 2]
        self._totals = np.bincount(cell, weights[rows], len(step))
        ends = np.searchsorted(domain, np.arange(domains.count + 1))
        self._cells = {d: slice(ends[d], ends[d + 1]) for d in np.unique(domain).tolist()}
        self.estimate = self._curves(self._totals[None])[0]
        self._linearise()
        self._report(warn_of_end=at is not None)

    def _passed(self, cells: slice) -> Codes:
        """Count a domain's cells up to each of the times."""
        return np.searchsorted(self._cell_times[cells], self._at, side="right")

    def _curves(self, totals: Floats) -> Floats:
        """Give sets of weights × times × domains, from each set's totals in the cells."""
        found = np.full((len(totals), len(self._at), self.domains.count), np.nan)
        for domain, cells in self._cells.items():
            at_risk, beyond = _at_risk(totals[:, cells])
            steps = np.where(self._is_event[cells], divide(beyond, at_risk, 1), 1)
            start = divide(at_risk[:, :1], at_risk[:, :1])  # NaN if no weight is left
            curve = np.cumprod(np.concatenate([start, steps], axis=1), axis=1)
            found[:, :, domain] = curve[:, self._passed(cells)]
        return found

    def _linearise(self) -> None:
        """Find the sum for each row whose time has passed, and for those that outlive each time."""
        own, self._outliving = np.zeros(len(self._totals) + 1), np.zeros(self.estimate.shape)
        for domain, cells in self._cells.items():
            at_risk, beyond = _at_risk(self._totals[None, cells])
            lost, kept = (divide(self._is_event[cells], each[0], 0) for each in (at_risk, beyond))
            sums = np.append(0, np.cumsum(kept - lost))
            own[cells], self._outliving[:, domain] = sums[:-1] - lost, sums[self._passed(cells)]
        self._own, self._of_rows = own, own[self._cell]

    @property
    def cells(self) -> Domains:
        """The cells, as domains. The curves are functions of their weighted counts."""
        return Domains(self._cell, len(self._totals))

    def slopes(self) -> Iterator[CurveSlopes]:
        """Yield the derivatives of each domain's curve in the weights of its cells."""
        for domain, cells in self._cells.items():
            passed, outliving = self._passed(cells), self._outliving[:, domain]
            yield CurveSlopes(domain, cells, passed, self._own[cells], outliving)

    def _report(self, warn_of_end: bool) -> None:
        ended, quiet = np.zeros((2, self.domains.count), dtype=bool)
        for domain, cells in self._cells.items():
            unknown = (self._at > self._cell_times[cells][-1]) & (self.estimate[:, domain] != 0)
            self.estimate[unknown, domain] = np.nan
            ended[domain], quiet[domain] = unknown.any(), not self._is_event[cells].any()
        if warn_of_end and ended.any():
            warn(
                f"The survival is NaN in {self.domains.name(ended)} at the times after the last "
                "that anyone there was followed. Give at= earlier times."
            )
        if quiet.any():
            warn(f"There are no events in {self.domains.name(quiet)}, so its curve stays at 1.")

    def influence(self, component: int, at: Codes | int) -> Floats:
        if self.domains.bins == 1:
            at = 0
        outliving = lookup(self._outliving[component], at)
        sums = np.where(self._times <= self._at[component], self._of_rows, outliving)
        sums *= lookup(np.nan_to_num(self.estimate[component]), at)
        return sums

    def replicate_deviations(self, replicates: ReplicateWeights) -> Deviations:
        sums = replicates.sums([None], self._cell, len(self._totals) + 1)
        for block, deviation in sums:
            totals = (sums.full + deviation)[:, 0, :-1]
            totals[emptied(totals, self._totals)] = 0
            for run in blocks(len(totals), self.estimate.size):
                some = slice(block.start + run.start, block.start + run.stop)
                yield some, self._curves(totals[run]) - self.estimate


def _at_risk(totals: Floats) -> tuple[Floats, Floats]:
    """Give the weight from each cell on, and the weight beyond it."""
    sums = np.zeros((len(totals), totals.shape[1] + 1))
    sums[:, :-1] = np.cumsum(totals[:, ::-1], axis=1)[:, ::-1]
    return sums[:, :-1], sums[:, 1:]


def _read_at(at: Any) -> Floats:
    times = as_list(at)
    if not times or not all(is_number(each) and 0 <= each < np.inf for each in times):
        raise SurveyError(f"at={at!r} must be times of zero or more, such as [12, 60].")
    return np.array(list(dict.fromkeys(map(float, times))))
