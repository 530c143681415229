"""The data of a model: its outcome, model matrix, offset and events.

They are built once for all domains. The knots, centres and reference levels are then the same in
each domain, and so a coefficient means the same in each.

An outcome is a number, a level out of several, or a time that may end in an event.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..arrays import Codes, Floats, Rows
from ..errors import SurveyError, listing
from ..inputs.columns import LabelIndex, is_number, is_numeral, read_labels
from ..inputs.domains import Domains
from ..inputs.factors import Categories, FormulaFactor, Value, missing_in
from ..inputs.formula import Formula, term_for
from ..inputs.table import Table, as_flags
from ..inputs.terms import Terms, reads_other_rows, warn_of_hidden_gaps, warn_of_new_gaps

# This many rows are enough to show that most numeric terms are not indicators.
_HEAD = 64
# The step of a numerical derivative is `_STEP` times the row's own value, as a logarithm needs.
# That value is first clipped to `_STEP_BASES` times the column's standard deviation. `_STEP` is
# the cube root of a float's precision, which balances rounding against curvature.
_STEP, _STEP_BASES = 6e-6, (1e-3, 1)
# Doubling the step changes a smooth term's derivative by less than this share. At a jump, doubling
# the step halves the derivative.
_SMOOTH = 0.01
_FULL_CODINGS = (patsy.Treatment, patsy.Sum, patsy.Helmert, patsy.Diff, patsy.Poly)


@dataclass(frozen=True, eq=False)
class Levels:
    """A categorical outcome."""

    codes: Codes  # each row's position in `names`
    names: list[Any]  # the levels, including any that were declared but that no row has
    is_ordered: bool


def read_levels(factors: list[FormulaFactor], table: Table, rows: Rows) -> Levels:
    """Read the left side of a formula as a categorical outcome, for some rows of the table."""
    value, raw, _ = factors[0].trial(table)
    code = factors[0].code
    if len(factors) > 1 or np.ndim(raw) > 1 or getattr(value, "contrast", None) is not None:
        raise SurveyError(
            "The outcome must be one column of levels, with no contrast. To choose their order, "
            "and so the base, write C(y, levels=[...])."
        )
    column, given = pd.Series(raw), getattr(value, "given", None)
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if isinstance(value, Categories):
        labels = value.labels
    else:  # a categorical of numbers keeps its own order
        labels = read_labels(column if is_categorical else pd.Series(value[:, 0]), code, True)
    if given is not None:
        names, is_ordered = given, True
    elif is_categorical:
        every = pd.Categorical(column.cat.categories, dtype=column.dtype)
        names, is_ordered = read_labels(pd.Series(every), code, True).levels, column.cat.ordered
    else:
        names = [labels.levels[each] for each in np.flatnonzero(np.bincount(labels.codes[rows]))]
        is_ordered = all(map(is_number, names))
        if is_ordered and (fractions := [each for each in names if not float(each).is_integer()]):
            raise SurveyError(
                f"The outcome {code} must have levels or whole numbers, but has "
                f"{listing(fractions)}. Group it with pd.cut first, or choose another family."
            )
    codes = LabelIndex(names, code).find(labels.levels)[labels.codes[rows]]
    if codes.min() < 0:
        raise SurveyError(
            f"The outcome {code} also has {labels.names(np.unique(labels.codes[rows][codes < 0]))}."
            " Add that to its levels, or leave those rows out with where=."
        )
    if len(names) < 2:
        raise SurveyError(
            f"The outcome {code} has only the level {listing(names)} in these rows, so there is "
            "nothing to model. Choose a wider domain."
        )
    return Levels(codes, names, bool(is_ordered))


def column_or_expression(given: Any, table: Table) -> FormulaFactor:
    """Read an argument such as ``"years"``, ``"np.log(years)"`` or ``"status == 2"``."""
    if given not in table and not isinstance(given, str):
        raise table.absent(given)
    code = term_for(given) if given in table else f"I({given})"
    return FormulaFactor(Formula(code, table), code, None, outcome=True)


def read_events(value: Value, rows: Rows) -> Floats:
    """Give 1 for an event and 0 for a censored time. Other codes, as 1 and 2, could mean either."""
    if isinstance(value, Categories):
        if not np.isnan(events := as_flags(value.labels)[rows]).any():
            return events
        found = [value.labels.levels[each] for each in np.unique(value.labels.codes[rows])]
    else:
        events = value[rows]
        if events.shape[1] == 1 and ((events == 0) | (events == 1)).all():
            return events[:, 0]
        found = np.unique(events).tolist()
    raise SurveyError(
        "event= must be 1 or True for an event, and 0 or False for a censored time, but it has "
        f"{listing(found)}. Write it as a condition, such as event='status == 2'."
    )


def check_times(times: Floats, name: Any) -> None:
    if times.min(initial=0) < 0:
        raise SurveyError(
            f"The time {name!r} is negative in {(times < 0).sum():,} rows, as low as "
            f"{times.min():g}. Correct them, or leave them out with where=."
        )


def _plainly_coded(value: Value) -> Value:
    """Replace one of patsy's own contrasts by the default.

    All of them give the same predictions, and the default suits any set of levels.
    """
    if not isinstance(value, Categories):
        return value
    kind = value.contrast if isinstance(value.contrast, type) else type(value.contrast)
    return replace(value, contrast=None) if kind in _FULL_CODINGS else value


class ModelData:
    """The outcome `y` and the model `matrix` (rows × terms) of a formula.

    Both hold only the complete rows that lie in a domain, whose positions in the table are `rows`.
    `codes` gives the domain of every row of the table, with incomplete rows in none.

    With `of_levels`, the outcome is categorical and is also in `levels`. A time comes with its
    `events`. A model that is `for_predictions` reports no coefficients, so they need not all be
    estimable.
    """

    def __init__(
        self,
        text: Any,
        table: Table,
        domains: Domains,
        *,
        offset: Any = None,
        event: Any = None,
        of_levels: bool = False,
        for_predictions: bool = False,
    ) -> None:
        self.for_predictions = for_predictions
        self.formula = formula = Formula(text, table)
        if not formula.has_outcome:
            raise SurveyError(f"The formula {text!r} has no outcome. Write it as 'y ~ x'.")
        self.table, self.variable = table, text.partition("~")[0].strip()
        self._left, self.terms = Terms(formula, outcome=True), Terms(formula)
        self._offset = None if offset is None else column_or_expression(offset, table)
        self._event = [] if event is None else [column_or_expression(event, table)]
        self.covariates = [*self.terms.factors, *filter(None, [self._offset])]
        self.reads = [*formula.columns, *(name for each in self._event for name in each.columns)]
        self._of_levels, self.levels = of_levels, Levels(np.arange(0), [], is_ordered=True)
        self.events = np.empty(0)
        self.offset: Floats | None = None
        sizes = np.bincount(domains.codes, minlength=domains.count + 1)
        sizes[domains.count] = 0
        # A domain of one row has no fit, and so is not allowed to move the knots of the others.
        inside = (
            np.flatnonzero(sizes[domains.codes] > min(sizes.max() - 1, 1))
            if sizes.any()
            else np.arange(0)
        )
        self.rows = inside
        self.names: list[str] = []
        self.y, self.matrix = np.empty(0), np.empty((0, 0))
        self.codes = domains.codes
        if len(inside):
            self._build(table if len(inside) == len(table) else table.take(inside), inside)
            if len(self.rows) < len(inside):
                self.codes = domains.codes.copy()
                self.codes[np.setdiff1d(inside, self.rows, assume_unique=True)] = domains.count

    def _build(self, table: Table, inside: Codes) -> None:
        """Evaluate the formula on the rows `inside` the domains, and keep the complete rows."""
        left, right = self._left.read(table), self.terms.read(table)
        offset = [] if self._offset is None else [self._offset.evaluate(table)]
        event = [each.evaluate(table) for each in self._event]
        gaps = [missing_in(value) for value in [*left, *right, *offset, *event]]
        complete = ~reduce(np.logical_or, gaps)
        factors = [*self._left.factors, *self.covariates, *self._event]
        for factor, missing in zip(factors, gaps, strict=True):
            warn_of_new_gaps(factor, table, missing)
            warn_of_hidden_gaps(factor, table, complete)
        self.rows = inside if complete.all() else inside[complete]
        if len(self.rows):
            rows = slice(None) if complete.all() else np.flatnonzero(complete)
            coded = list(map(_plainly_coded, right)) if self.for_predictions else right
            self.terms.settle(coded, rows)
            self.names = self.terms.names
            self.offset = self._offsets(offset[0], rows) if offset else None
            self._read_from, self._complete = table, rows
            if self._of_levels:
                self.levels = read_levels(self._left.factors, table, rows)
                self.y = self.levels.codes
            else:
                self._left.settle(left, rows)
                self.y = self._outcome(left, table, rows)
            self.matrix = self.terms.matrix(right, table, rows)
            if event:
                self.events = read_events(event[0], rows)

    def offset_of(self, rows: Rows) -> Floats | float:
        return 0.0 if self.offset is None else self.offset[rows]

    def _offsets(self, values: Value, rows: Rows) -> Floats:
        if isinstance(values, Categories) or values.shape[1] > 1 or np.isinf(values[rows]).any():
            raise SurveyError(
                "offset= must give one finite number for each row. For the log of an exposure, "
                "leave out the rows that have none with where=."
            )
        return values[rows, 0]

    def indicated_levels(self, matrix: Floats) -> dict[tuple[int, int], Codes]:
        """Find the terms that are indicators, by their range of columns, and each row's level.

        Level 0 is the reference. A column of two values is an indicator, however it is coded.
        """
        indicators = {}
        for name, columns in self.terms.info.term_name_slices.items():
            lines, head = matrix[:, columns].T, self.matrix[:_HEAD, columns]
            if name == "Intercept" or not len(lines) or len(np.unique(head)) > 2:
                continue
            fitted = self.matrix[:, columns]
            low, high = fitted.min(), fitted.max()
            # A row may leave `low` in one column, for `high`. Any other value counts twice.
            ones, codes = np.zeros((2, len(matrix)), dtype=np.intp)
            for level, line in enumerate(lines, 1):
                rows = np.flatnonzero(line != low)
                ones[rows] += np.where(line[rows] == high, 1, 2)
                codes[rows] = level
            if ones.max() <= 1:
                indicators[columns.start, columns.stop] = codes
        return indicators

    @cached_property
    def _across_rows(self) -> list[FormulaFactor]:
        """The covariates whose value in a row depends on other rows, as ``x - x.mean()`` does."""
        return [each for each in self.covariates if reads_other_rows(each, self._read_from)]

    def with_everyone_at(self, values: dict[Any, Any]) -> tuple[Floats, Floats]:
        """Give the model matrix and the offset as they would be if some columns were constant."""
        return self._terms_of(self._set_to(values), values)

    def _set_to(self, values: dict[Any, Any]) -> pd.DataFrame:
        """Copy the data, with each of some columns set to one value in every row."""
        data = self._read_from.frame()
        for name, value in values.items():
            dtype = data[name].dtype
            kept = isinstance(dtype, pd.CategoricalDtype) and value in dtype.categories
            data[name] = pd.Series([value], dtype=dtype if kept else None).array.take(
                np.zeros(len(data), int)
            )
        return data

    def _terms_of(self, data: pd.DataFrame, changed: Iterable[Any]) -> tuple[Floats, Floats]:
        """Give the model matrix and the offset for data in which some columns were `changed`."""
        table, rows = Table(data, self._read_from.role), self._complete
        for factor in self._across_rows:
            if set(factor.columns) & set(changed):
                raise SurveyError(
                    f"The term {factor.code} depends on other rows, so it has no value with "
                    "everyone set alike or moved. Make it a column with assign() first, or use "
                    "center() or bs()."
                )
        offset = np.zeros(len(self.rows))
        if self._offset is not None:
            offset = self._offsets(self._offset.evaluate(table), rows)
        return self.terms.matrix(self.terms.read(table), table, rows), offset

    def read_as_levels(self, name: Any) -> bool:
        """Tell whether a term makes levels of a column, or the column itself has no numbers."""
        table = self._read_from
        if any(self.terms.levels[f.code] for f in self.terms.factors if name in f.columns):
            return True
        is_text = table.data[name].dtype.kind not in "iuf"
        return is_text and not all(map(is_numeral, table.labels(name).levels))

    def derivatives_in(self, name: Any, values: dict[Any, Any]) -> tuple[Floats, Floats]:
        """Differentiate what `with_everyone_at` gives in one column, by central differences."""
        data, rows = self._set_to(values), self._complete
        observed = self._read_from.numbers(name)[rows]
        x = Table(data, self._read_from.role).numbers(name)
        step = _STEP * np.clip(np.abs(x), *np.multiply(_STEP_BASES, observed.std() or 1))
        # A spline has no value beyond the data, so at their ends the difference is one-sided.
        least, most = (np.fmin(x, observed.min()), np.fmax(x, observed.max()))
        if observed.min() == observed.max():
            least, most = x - 2 * step, x + 2 * step

        def quotients(step: Floats) -> Floats:
            ends, terms = (np.maximum(x - step, least), np.minimum(x + step, most)), []
            for end in ends:
                data[name] = end
                terms.append(np.column_stack(self._terms_of(data, [name, *values])))
            return (terms[1] - terms[0]) / (ends[1] - ends[0])[rows, None]

        slopes, wider = quotients(step), quotients(2 * step)
        if (
            rough := np.abs(slopes - wider).sum(axis=0) > _SMOOTH * np.abs(slopes).sum(axis=0)
        ).any():
            raise SurveyError(
                f"The term {[*self.names, 'offset'][int(rough.argmax())]} has no finite slope at "
                f"some values of {name!r}. Compare two values with predict(at=, versus=)."
            )
        return slopes[:, :-1], slopes[:, -1]

    def _outcome(self, values: list[Value], table: Table, rows: Rows) -> Floats:
        outcome = self._left.matrix(values, table, rows)
        if outcome.shape[1] != (1 if self.level is None else 2):
            raise SurveyError(
                "The outcome must be one column of numbers, or have exactly two levels, but it "
                f"gives {listing(self._left.names)}. Write it as a condition, such as I(y == 'a')."
            )
        return outcome[:, -1]

    @property
    def level(self) -> Any:
        """The level of a categorical outcome that is modelled: the last one."""
        return next((levels[-1] for levels in self._left.levels.values() if levels), None)
