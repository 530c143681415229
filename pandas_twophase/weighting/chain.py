"""The interface of a weighting step, and the chain that applies steps to the full sample.

A step multiplies each row's weight by a factor g(λ). Its parameters λ solve equations that are sums
over the sample, such as "the weights of each poststratum add up to its total". That is all that is
needed to apply it to the weights, to redo it in a replicate, and to linearise it.

Throughout this folder, a cell is a group of rows that get the same factor from a step, and p is the
number of parameters. A set is one set of weights: the full sample's, or one replicate's.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Codes, Flags, Floats, group_sums, scatter
from ..errors import SurveyError, plain
from ..inputs.columns import Labels


@dataclass(frozen=True, eq=False)
class Targets:
    """The totals that a calibration must meet, which may depend on the incoming weights.

    With t a row's line of shares, the totals are Σ w t, or for a population of size N, N × Σ w t /
    Σ w. All rows have the same t unless some of them have a missing category.
    """

    lines: Floats  # patterns × controls. Without `pattern` there is one, of the totals themselves.
    pattern: Codes | None = None  # each cell's row of `lines`
    size: float | None = None  # N, or None to keep the weights' own sum
    # For totals that a first phase estimated, each of its PSUs' part in them: PSUs × controls.
    first_phase: sparse.csr_array | None = None
    # Gives such totals as some replicates estimate them, controls × replicates.
    replicated: Callable[[slice], Floats] | None = None

    def of(self, weights: Floats, block: slice | None = None) -> Floats:
        """Give the controls × sets totals, from the cells × sets weights of a `block`."""
        if block is not None and self.replicated is not None:
            return self.replicated(block)
        if self.pattern is None:
            return np.repeat(self.lines.T, weights.shape[1], axis=1)
        totals = self.lines.T @ group_sums(weights, self.pattern, len(self.lines))
        return totals if self.size is None else totals * self.size / weights.sum(axis=0)

    def moving(self, found: Derivative, before: Floats) -> Derivative:
        """Extend a derivative by the effect of each row's incoming weight on the target totals."""
        if self.pattern is None:
            return found
        pattern, lines = self.pattern[found.cell], self.lines
        if self.size is not None:
            mean = group_sums(before, pattern, len(lines)) @ lines / before.sum()
            lines = (lines - mean) * self.size / before.sum()
        matrix = sparse.csr_array(sparse.vstack([found.matrix, sparse.csr_array(lines)]))
        return replace(found, matrix=matrix, targets=[(found.matrix.shape[0] + pattern, before)])


@dataclass(frozen=True, eq=False)
class IncomingWeights:
    """The weights that reach a step, in the full sample or in some replicates: sets × cells."""

    totals: Callable[[], Floats]  # the sum of weight × measure
    numerators: Callable[[], Floats]  # the sum of weight × numerator, for a step that has one
    # A replicate stands for a sample with more or fewer copies of a row. This is one copy's weight.
    per_copy: Callable[[], Floats]
    block: slice | None = None  # which replicates these are, or None for the full sample
    start: Floats | None = None  # the full sample's parameters


@dataclass(frozen=True)
class Solution:
    """A step's parameters for each set of weights, and the reasons for any failure."""

    parameters: Floats  # sets × p, and NaN where there is no solution
    faults: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Derivative:
    """How a step's equations and factors depend on each row. x is the row's line of `matrix`.

    A row adds ``share × x`` to the equations, and ∂ log g / ∂λ is ``slope × x``.
    """

    cell: Codes
    matrix: Any  # cells × p, dense or sparse
    slope: Floats
    share: Floats
    # Rows that leave the step with a set weight, whatever weight earlier steps gave them.
    held: Flags | None = None
    # Pairs of each row's line of `matrix` and an amount, for targets that depend on the incoming
    # weights. A row subtracts amount × line from the equations.
    targets: Sequence[tuple[Codes, Floats]] = ()
    # Similar pairs, for terms that count the rows and so do not depend on earlier steps' factors.
    counted: Sequence[tuple[Codes, Floats]] = ()
    factor_cell: Codes | None = None  # the line x of each row's slope, where that is not `cell`
    # Each row's part in the equations' slope, where that is not slope × the weight after the step.
    curvature: Floats | None = None
    # The multiplier of a row's fitted value in its residual, if not the weight after the step.
    residual: Floats | None = None


class WeightingStep(ABC):
    """One adjustment of the weights, such as raking or a nonresponse adjustment.

    The rows of one `cell` get one factor. Where factors differ by row, each row is a cell.
    """

    title: str  # the call that made the step, for messages
    cell: Codes  # each row's cell
    cells: int  # the number of cells
    measure: Floats | None = None  # the step balances totals of this, and not of the weights
    numerator: Floats | None = None  # a second column, for a step that fits its ratio to that
    targets: Targets | None = None  # the totals that the step meets, if it is given any
    kept: Flags | None = None  # the rows that still have weight afterwards, unless all do
    fills: Any = None  # the name of the column that the step imputes, if any
    remedy = ""  # what to do if the full sample has no solution
    can_be_negative = False

    @abstractmethod
    def solve(self, incoming: IncomingWeights) -> Solution:
        """Find the parameters for each set of weights."""

    @abstractmethod
    def factors(self, parameters: Floats, incoming: IncomingWeights) -> Floats:
        """Give the sets × cells factors."""

    def copies(self, block: slice) -> Floats | None:
        """Give the part of the factors that stands for more copies of a row, not heavier ones."""
        return None

    def derivative(self, before: Floats, after: Floats, parameters: Floats) -> Derivative:
        """Linearise the step at the full sample's weights `before` and `after` it.

        A step that is used only in replicates does not implement this method.
        """
        raise NotImplementedError

    def classes(self) -> list[tuple[str, Labels]]:
        """List the classifications in which something is fitted, each with its name.

        A row that takes no part in its class's fit has the code -1.
        """
        return []

    def measured(self, weights: Floats) -> Floats:
        """Give weight × measure, or the weights themselves if the step has no measure."""
        return weights if self.measure is None else weights * self.measure


def describe_call(name: str, *given: Any, **options: Any) -> str:
    """Write a step as the user called it, without its totals."""
    named = [f"{option}={plain(value)!r}" for option, value in options.items() if value is not None]
    return f"{name}({', '.join([*(repr(plain(value)) for value in given), *named])})"


@dataclass(frozen=True, eq=False)
class AppliedStep:
    """A solved step, with the weights before and after it.

    The arrays here cover every row of the sampling design. Those of `step` cover only `rows`.
    """

    step: WeightingStep
    rows: Codes | None  # the rows that still had weight before the step, or None for all
    cell: Codes
    measure: Floats | None
    numerator: Floats | None
    parameters: Floats
    before: Floats
    after: Floats

    def on_all_rows(self, values: Floats) -> Floats:
        """Expand values from the step's rows to all rows, with zeros for the others."""
        return scatter(values, self.rows, len(self.before))

    def on_own_rows(self, values: Floats) -> Floats:
        """Select the step's rows from values for all rows."""
        return values if self.rows is None else values[self.rows]


@dataclass(frozen=True, eq=False)
class WeightingChain:
    """The base weights and the steps that have been applied to them, in order."""

    start: Floats  # the base weights of the sampling design
    steps: tuple[AppliedStep, ...] = ()
    rows: Codes | None = None  # the rows that still have weight, or None for all

    @property
    def on_all_rows(self) -> Floats:
        """The final weights of all rows, which are zero for nonrespondents."""
        return self.steps[-1].after if self.steps else self.start

    @cached_property
    def weights(self) -> Floats:
        """The final weights of the rows that still have any."""
        return self.of_kept(self.on_all_rows)

    def of_kept(self, values: Floats) -> Floats:
        """Select the rows that still have weight from values for all rows."""
        return values if self.rows is None else values[self.rows]

    def then(self, step: WeightingStep) -> WeightingChain:
        """Apply a step that was read from the rows that still have weight."""
        incoming = IncomingWeights(
            totals=cache(
                lambda: group_sums(step.measured(self.weights), step.cell, step.cells)[None]
            ),
            numerators=lambda: group_sums(self.weights * step.numerator, step.cell, step.cells)[
                None
            ],
            per_copy=lambda: self.weights[None],
        )
        with np.errstate(all="ignore"):
            solution = step.solve(incoming)
            if solution.faults:
                raise SurveyError(
                    f"{step.title} cannot be done: {'; '.join(solution.faults[:5])}. {step.remedy}"
                )
            factors = step.factors(solution.parameters, incoming)[0]
        count = len(self.start)
        applied = AppliedStep(
            step=step,
            rows=self.rows,
            cell=scatter(step.cell, self.rows, count),
            measure=None if step.measure is None else scatter(step.measure, self.rows, count),
            numerator=None if step.numerator is None else scatter(step.numerator, self.rows, count),
            parameters=solution.parameters[0],
            before=self.on_all_rows,
            after=scatter(self.weights * factors[step.cell], self.rows, count),
        )
        rows = self.rows if step.kept is None else self.of_kept(np.arange(count))[step.kept]
        return WeightingChain(self.start, (*self.steps, applied), rows)

    def then_all(self, steps: Iterable[WeightingStep]) -> WeightingChain:
        return reduce(WeightingChain.then, steps, self)

    def is_of(self, start: Floats, steps: Iterable[WeightingStep]) -> bool:
        """Tell whether this chain consists of exactly these base weights and these steps."""
        own = [applied.step for applied in self.steps]
        return own == list(steps) and np.array_equal(start, self.start)
