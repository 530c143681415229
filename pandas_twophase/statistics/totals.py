"""Totals: Σ w y, which is (4) of Wang, Dorfman and Ernst (2004). A count is the total of ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Codes, Floats
from ..errors import warn
from ..inputs.domains import Domains
from ..inputs.table import Table
from ..replicates.replicate_weights import ReplicateWeights
from .outcomes import ImputationSlope, Outcome, variable_names
from .statistic import Component, Deviations, FunctionOfTotals


class Total(FunctionOfTotals):
    name = "total"
    is_total = True

    def __init__(self, weights: Floats, domains: Domains, outcomes: list[Outcome]) -> None:
        super().__init__(weights, domains)
        self._outcomes, self._values = outcomes, [outcome.values for outcome in outcomes]
        self.components = [
            Component(y.name, [y.name], domains.without(y.missing)) for y in outcomes
        ]
        self.estimate = self.totals_of_each(self._values)
        self.note_imputed([(y,) for y in outcomes])
        for outcome in outcomes:
            if outcome.missing is not None:
                left_out = domains.narrowed(outcome.missing).sizes.sum()
                if left_out:
                    warn(
                        f"The total of {outcome.name!r} leaves out {left_out:,} rows where it is "
                        "missing, so it covers only part of the population. Fill them with "
                        "impute(), or reweight with adjust_nonresponse()."
                    )

    def influence(self, component: int, at: Codes | int) -> Floats:
        return self._values[component]

    def columns(self) -> Iterator[Floats | None]:
        yield from self._values

    def moved(self, component: int) -> list[ImputationSlope]:
        return self._outcomes[component].moved_by()

    def moved_columns(self) -> Iterator[tuple[int, ImputationSlope]]:
        return ((k, moved) for k in range(len(self._outcomes)) for moved in self.moved(k))

    def replicate_deviations(self, replicates: ReplicateWeights) -> Deviations:
        for block, deviation in self.sums(replicates):
            yield block, deviation[..., : self.domains.count]


class Count(Total):
    """The weighted number of rows, or of those in which a column has a value."""

    name = "count"

    def __init__(self, weights: Floats, domains: Domains, table: Table, column: Any = None) -> None:
        counted = [Outcome("rows", np.ones(len(weights)), None)]
        if column is not None:
            names = variable_names(table, column)
            counted = [
                Outcome(name, (table.labels(name).codes >= 0).astype(float), None) for name in names
            ]
        super().__init__(weights, domains, counted)
        if column is None:
            self.components = [replace(self.components[0], reads=[])]
        else:
            self.components = [
                replace(each, counting=domains.without(y.values == 0))
                for each, y in zip(self.components, counted, strict=True)
            ]
