"""One side of a formula as a fixed function of a row: the same in every domain and table.

`Terms` learns the knots, centres and levels once, and builds the model matrix. The functions before
it check the terms of models, offsets, controls and working models for two faults. A term such as
``x - x.mean()`` reads other rows, and so is a different function on each table. A term such as ``x
> 3`` hides a missing x, by giving False for it.
"""

from __future__ import annotations

import ast
import itertools
import math
import re
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..arrays import Codes, Flags, Floats, Rows
from ..errors import SurveyError, listing, warn
from ..resources import reserve
from .columns import LabelIndex, Labels, clean_text, read_labels
from .factors import Categories, FormulaFactor, Value, missing_in
from .formula import Formula, name_in
from .table import Table

# Functions and methods by which a term says what a missing value stands for.
_OF_MISSING = {
    *("isna", "notna", "isnull", "notnull", "isnan", "isfinite"),
    *("fillna", "nan_to_num", "combine_first"),
}
_ARITHMETIC = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.keyword, ast.Name),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.expr_context),
)
_PATSY = [getattr(patsy.builtins, name) for name in patsy.builtins.__all__]
_ROUNDING = 1e-9  # relative: vectorised functions may round a long array and a short one apart
_KEEP_ROWS = patsy.NAAction(NA_types=[])  # patsy would otherwise drop rows with NaN silently
_PROBE_ROWS = 200  # enough to show a factor's type, and that a user's function has changed

Stored = dict[str, dict[str, Any]]  # for each factor, its "transforms" and its "levels"


def reads_other_rows(factor: FormulaFactor, table: Table) -> bool:
    """Tell whether some rows get another value on their own than among all the others."""
    if _is_arithmetic(factor):
        return False
    value, whole, work_out = factor.trial(table)
    whole = pd.DataFrame(whole)
    for rows in _rows_to_test(factor, table, value):
        try:
            with np.errstate(all="ignore"):
                alone = pd.DataFrame(work_out(rows))
        except Exception:  # as pd.qcut raises on one value
            return True
        if not _agree(whole.take(rows), alone):
            return True
    return False


def _is_arithmetic(factor: FormulaFactor) -> bool:
    """Tell from its text that a factor works row by row, which saves a pass over a large frame."""
    nodes = list(ast.walk(factor.parse()))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = [factor.function(call) for call in calls]
    variables = factor.formula.scope.values
    return (
        all(isinstance(f, np.ufunc) or any(f is each for each in _PATSY) for f in functions)
        and all(
            isinstance(node, _ARITHMETIC) or any(node in (call, call.func) for call in calls)
            for node in nodes
        )
        and not any(isinstance(node, ast.MatMult) for node in nodes)
        and not any(pd.api.types.is_list_like(variables.get(name_in(node))) for node in nodes)
    )


def _rows_to_test(factor: FormulaFactor, table: Table, value: Value) -> list[Codes]:
    """Choose the pairs of rows on which a factor is evaluated alone.

    They are chosen by their values, so that the order of the table does not matter. A mean, a rank
    or a quantile shows at the extremes of a column or of the term itself. A replacement for missing
    values shows in a row that lacks a value. That row is paired with another, so that the column is
    not wholly missing.
    """
    keys = [_ranks(table, name) for name in factor.columns]
    own = value.labels.codes if isinstance(value, Categories) else value[:, 0]
    keys.append(np.where(missing_in(value), np.nan, own))

    def least(rows: Codes, first: Floats) -> int:
        for key in (first, *keys):  # the other keys settle ties
            values = np.nan_to_num(key[rows], nan=np.inf)
            rows = rows[values == values.min()]
        return int(rows[0])

    every = np.arange(len(table))
    ends = sorted({least(every, sign * key) for key in keys for sign in (1, -1)})
    gaps = [least(np.flatnonzero(np.isnan(key)), key) for key in keys if np.isnan(key).any()]
    return [np.array([first, end]) for end in ends for first in (end, *gaps)]


def _ranks(table: Table, name: object) -> Floats:
    """Give numbers that sort as a column does, with NaN where it is missing."""
    column = table.column(name)
    if column.dtype.kind in "iuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    if pd.api.types.is_object_dtype(column) and not column.map(pd.api.types.is_hashable).all():
        table = Table(column.astype(str).to_frame(name), table.role)
    codes = table.labels(name).codes
    return np.where(codes < 0, np.nan, codes)


def _agree(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Tell whether two tables hold the same values, apart from rounding."""
    if first.shape != second.shape or (first.isna().to_numpy() != second.isna().to_numpy()).any():
        return False
    known = first.notna().to_numpy()
    one, other = (each.to_numpy(dtype=object)[known] for each in (first, second))
    try:
        return np.allclose(one.astype(float), other.astype(float), _ROUNDING, _ROUNDING**2)
    except (TypeError, ValueError):
        return list(map(str, one)) == list(map(str, other))


def warn_of_hidden_gaps(factor: FormulaFactor, table: Table, kept: Flags | None = None) -> None:
    """Warn where a term gives a value to rows that lack one, without saying so as ``fillna`` does.

    `kept` marks the rows that are used, by default all in which the factor has a value.
    """
    tree = factor.parse()
    if name_in(tree):
        return
    allowed_for = {
        name_in(node)
        for call in ast.walk(tree)
        if isinstance(call, ast.Call) and ast.unparse(call.func).split(".")[-1] in _OF_MISSING
        for node in ast.walk(call)
    }
    # .fillna() and .isna() pass over blank text, so only a term that spells a blank allows for it.
    texts = [clean_text(node.value) for node in ast.walk(tree) if isinstance(node, ast.Constant)]
    gaps = {column: table.gaps(column) for column in factor.spelled.values()}
    for column in (column for name, column in factor.spelled.items() if name in allowed_for):
        gaps[column] = gaps[column] & table.column(column).notna().to_numpy() & ("" not in texts)
    if not any(each.any() for each in gaps.values()):
        return
    kept = ~missing_in(factor.evaluate(table)) if kept is None else kept
    if names := [name for name, each in gaps.items() if (each & kept).any()]:
        count = (np.any(list(gaps.values()), axis=0) & kept).sum()
        warn(
            f"The term {factor.code} compares missing values of {listing(names)}, or gives them a "
            f"value, in {count:,} rows of the {table.role}. They count with that value, as they "
            "do in patsy. Say what they stand for with .fillna(), after .replace('', None) for "
            "blank text, or leave them out of a model with where= and .notna()."
        )


def warn_of_new_gaps(factor: FormulaFactor, table: Table, missing: Flags) -> None:
    """Warn where a term is missing though its columns are not, so that a model loses the row."""
    if not missing.any() or name_in(factor.parse()):
        return
    for name in factor.columns:
        missing = missing & ~table.gaps(name)
    if missing.any():
        warn(
            f"The term {factor.code} has no value in {missing.sum():,} rows where "
            f"{listing(factor.columns)} has one, and the model leaves them out. Change the term, "
            "or leave them out yourself with where=."
        )


class Terms:
    """The terms of one side of a formula: the left with `outcome`, and otherwise the right.

    `read` evaluates the factors, `settle` fixes their levels, and `matrix` builds the model matrix.
    The knots, centres and levels come from `stored`, or else from the first rows read.
    """

    def __init__(
        self, formula: Formula, *, outcome: bool = False, stored: Stored | None = None
    ) -> None:
        self.formula, self._outcome = formula, outcome
        stored = stored or {}
        codes = dict.fromkeys(factor.code for term in self._side() for factor in term.factors)
        self.factors = [
            FormulaFactor(formula, code, stored.get(code, {}).get("transforms"), outcome)
            for code in codes
        ]
        self.levels = {code: stored[code]["levels"] for code in codes if code in stored}
        self._example: list[Value] = []
        self._probe: Table | None = None
        # For portable terms, this maps the role of each table that was checked to the factors that
        # read other rows of it.
        self._guarded: dict[str, list[str]] = {}

    def _side(self) -> list[patsy.Term]:
        description = self.formula.parse()
        return description.lhs_termlist if self._outcome else description.rhs_termlist

    @property
    def stored(self) -> Stored:
        """All that was learnt, as numbers and labels that JSON can hold."""
        return {
            f.code: {"transforms": f.learnt, "levels": self.levels[f.code]} for f in self.factors
        }

    def __getstate__(self) -> dict[str, Any]:
        # patsy refuses to pickle a DesignInfo, which is built again when it is needed.
        return {name: value for name, value in vars(self).items() if name != "info"}

    def read(self, table: Table) -> list[Value]:
        """Evaluate each factor on a table."""
        if self._guarded and table.role not in self._guarded:
            # x.fillna(x.mean()) reads other rows only in a table that has gaps.
            self._guard(table)
            self.check_row_by_row()
        return [factor.evaluate(table) for factor in self.factors]

    def settle(self, values: list[Value], rows: Rows = slice(None), storable: bool = False) -> None:
        """Fix each categorical factor's levels as those that occur in some rows.

        With `storable`, the levels are converted to values that JSON can hold.
        """
        for factor, value in zip(self.factors, values, strict=True):
            if factor.code in self.levels:
                continue
            levels = None
            if isinstance(value, Categories):
                labels = value.labels
                used = np.flatnonzero(
                    np.bincount(labels.codes[rows] + 1, minlength=labels.count + 1)[1:]
                )
                levels = value.given or [labels.levels[place] for place in used]
                levels = list(map(_simple, levels)) if storable else levels
            self.levels[factor.code] = levels
        for term in self._side():  # before patsy names a column for every combination
            count = math.prod(len(self.levels[each.code] or [0]) for each in term.factors)
            reserve(
                f"The term {term.name()}, with {count:,} levels,",
                3 * count,
                count,
                "Merge its levels, or estimate within them with by=.",
            )
        self._example = [
            replace(v, labels=Labels(np.arange(0), []))
            if isinstance(v, Categories)
            else v[:1].copy()
            for v in values
        ]
        if not self.names:
            raise SurveyError(
                f"The formula {self.formula.text!r} has no terms. Use '1' for a mean."
            )

    @cached_property
    def info(self) -> patsy.DesignInfo:
        """patsy's description of the model matrix: its columns and the coding of each term."""
        terms = [
            patsy.Term([patsy.LookupFactor(f.code) for f in term.factors]) for term in self._side()
        ]
        example = {
            factor.code: _for_patsy(self.levels[factor.code], value.contrast)
            if isinstance(value, Categories)
            else value
            for factor, value in zip(self.factors, self._example, strict=True)
        }
        with self.formula.explained():
            return patsy.design_matrix_builders([terms], lambda: iter([example]), 0, _KEEP_ROWS)[0]

    @property
    def names(self) -> list[str]:
        return list(self.info.column_names)

    def baselines(self) -> dict[str, str]:
        """Name the level that each factor with treatment coding is compared with."""
        # The parts of a name such as "g[T.b]:k[T.2]", whose levels may hold a colon themselves.
        parts = {part for name in self.names for part in re.findall(r"(?:^|:)(.+?\])(?=:|$)", name)}
        found = {}
        for code, levels in self.levels.items():
            absent = [each for each in levels or [] if f"{code}[T.{each}]" not in parts]
            if len(absent) == 1 and len(levels) > 1:
                found[code] = str(absent[0])
        return found

    def _codes(self, factor: FormulaFactor, value: Categories, rows: Rows) -> Codes:
        """Give each row's position among a factor's settled levels, and refuse a new level."""
        levels, labels = self.levels[factor.code], value.labels
        if levels is None:
            raise SurveyError(
                f"The term {factor.code} is text here but was numbers before. Code it alike."
            )
        index = LabelIndex(list(map(_simple, levels)), factor.code)
        codes = index.find(map(_simple, labels.levels))[labels.codes[rows]]
        if codes.min(initial=0) < 0:
            raise SurveyError(
                f"The term {factor.code} has levels "
                f"{labels.names(np.unique(labels.codes[rows][codes < 0]))} that are not among "
                f"{listing(levels)}. Code it alike in the sample and the frame."
            )
        return codes

    def matrix(self, values: list[Value], table: Table, rows: Rows = slice(None)) -> Floats:
        """Build the model matrix for some of the rows that `values` were read from."""
        if not self.factors:
            return np.ones((len(np.arange(len(table))[rows]), 1))
        count = len(range(len(table))[rows]) if isinstance(rows, slice) else len(rows)
        # A fit holds the matrix and a basis for it.
        reserve("The model matrix", count, 2 * len(self.names), "Use fewer terms or levels.")
        data: dict[str, Floats] = {}
        for factor, value in zip(self.factors, values, strict=True):
            levels = self.levels[factor.code]
            if levels is not None and not isinstance(value, Categories):
                value = Categories(read_labels(pd.Series(value[:, 0]), factor.code))
            if isinstance(value, Categories):
                usable: Any = value.labels.codes[rows] >= 0
            else:
                usable = np.isfinite(value[rows])
            if not usable.all():
                usable = usable.reshape(count, -1).all(axis=1)
                raise self._unusable(factor, table.take(np.arange(len(table))[rows][~usable]))
            data[factor.code] = (
                self._codes(factor, value, rows) if isinstance(value, Categories) else value[rows]
            )
        return _coded(self.info, data, count).T

    def _unusable(self, factor: FormulaFactor, rows: Table) -> SurveyError:
        """Build the error for rows in which a factor is missing or infinite."""
        text = self.formula.text
        if gaps := [name for name in factor.columns if rows.gaps(name).any()]:
            return SurveyError(
                f"The formula {text!r} needs {listing(gaps)} in every row of the {rows.role}, but "
                f"{len(rows):,} rows have missing values. Fill them in or leave the column out of "
                "the formula."
            )
        values = ", ".join(f"{name} = {rows.column(name).iloc[0]}" for name in factor.columns)
        return SurveyError(
            f"The formula {text!r} gives NaN or infinity on the {rows.role}, in {factor.code!r}, "
            f"for instance where {values}. Change the term, as from np.log(x) to np.log1p(x), or "
            "correct those rows."
        )

    def evaluate(self, table: Table) -> Floats:
        """Build the model matrix for every row, none of which may lack a value."""
        return self.matrix(self.read(table), table)

    @classmethod
    def portable(cls, formula: Formula, table: Table, stored: Stored | None = None) -> Terms:
        """Learn terms that will also serve on another table, as a frame's do on a sample."""
        terms = cls(formula, stored=stored)
        probe = table.take(np.arange(0, len(table), len(table) // _PROBE_ROWS + 1))
        terms._probe = probe = Table(probe.frame()[formula.columns], table.role)
        values = []
        for factor in terms.factors:  # a frame is large, and is read whole only to learn from it
            value = factor.evaluate(table if None in factor.learnt else probe)
            if isinstance(value, Categories) and factor.code not in terms.levels:
                value = factor.evaluate(table)
            values.append(value)
        terms.settle(values, storable=True)
        if (codes := terms._guard(table)) and table.role == "sample":
            warn(
                f"The term {codes[0]} depends on other rows, so it is worked out from the sample's "
                "rows, unweighted, and is not the function that it would be in the population. "
                "Write fixed numbers in place of means or quantiles."
            )
        return terms

    def _guard(self, table: Table) -> list[str]:
        """Check the factors on a table, and list those that read other rows."""
        codes = [factor.code for factor in self.factors if reads_other_rows(factor, table)]
        self._guarded[table.role] = codes
        for factor in self.factors:
            warn_of_hidden_gaps(factor, table)
        return codes

    def on_probe(self) -> Floats:
        """Evaluate a few of the rows that portable terms were learnt from."""
        assert self._probe is not None
        return self.evaluate(self._probe)

    def check_row_by_row(self) -> None:
        """Refuse a term such as ``x - x.mean()``, which differs between a sample and a frame."""
        for role, codes in self._guarded.items():
            if codes:
                raise SurveyError(
                    f"The term {codes[0]} depends on other rows of the {role}, so it would not be "
                    "the same function on the sample and the population. Write fixed numbers in "
                    "place of means or quantiles, or use center(), standardize(), bs() or cr()."
                )


def _for_patsy(levels: list[Any], contrast: Any) -> pd.Categorical:
    """Make one row from which patsy can learn a factor's levels and its contrast."""
    coded = pd.Categorical.from_codes([0], pd.Index(levels, dtype=object, tupleize_cols=False))
    coded.contrast = contrast
    return coded


def _simple(level: Any) -> Any:
    """Give a level as text or a number, which JSON can hold."""
    level = level.item() if isinstance(level, np.generic) else level
    return level if isinstance(level, str | int | float) else str(level)


def _coded(info: patsy.DesignInfo, data: dict[str, Floats], rows: int) -> Floats:
    """Fill in patsy's own coding of the terms, as columns × rows.

    patsy fills a matrix by rows, which takes several times as long as the fit that follows.
    """
    matrix, place = np.empty((len(info.column_names), rows)), 0
    for subterm in itertools.chain.from_iterable(info.term_codings.values()):
        columns = [
            subterm.contrast_matrices[factor].matrix.T.take(data[factor.name()], axis=1)
            if factor in subterm.contrast_matrices
            else data[factor.name()].T
            for factor in subterm.factors
        ]
        # The first factor's columns vary fastest.
        for combination in itertools.product(*columns[::-1]):
            matrix[place] = reduce(np.multiply, combination) if combination else 1
            place += 1
    return matrix
