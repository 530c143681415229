"""One factor of a formula, evaluated on the user's own columns and only then converted.

"Factor" has patsy's meaning, not R's: any expression within a term, numeric or categorical. The
term ``np.log(x):g`` has the factors ``np.log(x)`` and ``g``.
"""

from __future__ import annotations

import ast
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..arrays import Codes, Flags, Floats
from ..errors import SurveyError, collect_warnings, warn
from .columns import Labels, is_number, is_placeholder, read_labels, read_numbers
from .formula import Formula, name_in
from .operands import LabelMatcher, are_amounts, converted_column, own_column
from .table import Table
from .transforms import Transform, transform_for

_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
# Text with decimals that has more values than this is read as amounts, with a warning. Programs
# rely on that, though patsy would make a level of each value.
_MANY_CODES = 20


@dataclass(frozen=True, eq=False)
class _Coded:
    """What ``C()`` returns."""

    data: Any
    contrast: Any = None
    levels: Any = None


@dataclass(frozen=True, eq=False)
class Categories:
    """The value of a categorical factor, with the contrast that ``C()`` gave it, if any."""

    labels: Labels
    contrast: Any = None
    given: list[Any] | None = None  # the levels, where they do not depend on the data


Value = Floats | Categories  # numbers are rows × columns


def missing_in(value: Value) -> Flags:
    """Mark the rows in which a factor has no value."""
    if isinstance(value, Categories):
        return value.labels.codes < 0
    missing = np.isnan(value)
    return missing[:, 0] if value.shape[1] == 1 else np.asarray(missing.any(axis=1))


class FormulaFactor:
    """One factor of a formula, which can be evaluated on any table.

    `code` is its text, and `spelled` maps the names in that text to columns. `learnt` holds the
    centres or knots of each of its stateful transforms, in the order of the text.
    """

    def __init__(
        self, formula: Formula, code: str, learnt: list[Any] | None, outcome: bool
    ) -> None:
        self.formula, self.code, self._outcome = formula, code, outcome
        tree = self.parse()
        named = dict.fromkeys(map(name_in, ast.walk(tree)))
        self.spelled = {name: formula.spelled[name] for name in named if name in formula.spelled}
        self.columns = list(self.spelled.values())
        self.learnt = learnt or [None] * len(self._stateful_calls(tree))
        self._warned: set[str] = set()  # a factor is read many times, and gives each warning once

    def parse(self) -> ast.expr:
        return ast.parse(self.code, mode="eval").body

    def function(self, node: ast.Call) -> Any:
        """Give the function that a call names, if it is patsy's, NumPy's or the user's."""
        variables = self.formula.scope.values
        match node.func:
            case ast.Name(id=name):
                return variables.get(name, _PATSY.get(name))
            case ast.Attribute(value=ast.Name(id="np"), attr=name) if "np" not in self.spelled:
                return getattr(variables.get("np", np), name, None)
        return None

    def _stateful_calls(self, tree: ast.expr) -> list[ast.Call]:
        calls = [
            n for n in ast.walk(tree) if isinstance(n, ast.Call) and is_stateful(self.function(n))
        ]
        return sorted(calls, key=lambda node: node.col_offset)

    def _own_column(self, table: Table, name: Any) -> pd.Series:
        """Give a column as the user has it, unless it is known to hold numbers in another type."""
        column = own_column(table, name)
        held_as_objects = column.dtype == object and pd.api.types.infer_dtype(column) in (
            "integer",
            "floating",
            "mixed-integer-float",
            "decimal",
            "integer-na",
        )
        if name in self.formula.amounts or held_as_objects:
            return pd.Series(table.numbers(name), column.index)
        return column

    def evaluate(self, table: Table) -> Value:
        return self.trial(table)[0]

    def trial(self, table: Table) -> tuple[Value, Any, Callable[[Codes], Any]]:
        """Evaluate the factor, and keep what is needed to check it.

        The result is the converted value, the unconverted value, and a function that gives the
        unconverted value from a few rows alone.
        """
        with self.formula.explained(table.role), collect_warnings() as messages:
            try:
                work_out = self._compiled(table, self._own_column)
                raw = work_out(None)
            except (TypeError, ValueError, AttributeError, NotImplementedError):
                work_out = self._compiled(table, converted_column)
                raw = work_out(None)
            read = self._read(raw, table)
        for message in messages:
            if message not in self._warned:
                warn(message)
                self._warned.add(message)
        rows = len(read.labels.codes if isinstance(read, Categories) else read)
        if rows != len(table):
            raise SurveyError(
                f"The formula {self.formula.text!r} gives {rows:,} values for {len(table):,} rows "
                f"of the {table.role}. Put its variables in columns."
            )
        return read, _uncoded(raw), lambda rows: _uncoded(work_out(rows))

    def _compiled(
        self, table: Table, read: Callable[[Table, Any], pd.Series]
    ) -> Callable[[Codes | None], Any]:
        """Read the columns, and give the factor as a function of some of their rows, or of all."""
        columns = {name: read(table, column) for name, column in self.spelled.items()}
        variables = self.formula.scope.values
        tree = self.parse()
        transforms: dict[str, Transform] = {}
        for call, learnt in zip(self._stateful_calls(tree), self.learnt, strict=True):
            name = f"_transform_{len(transforms)}"
            transforms[name] = transform_for(self.function(call), learnt)
            call.func = ast.Name(name, ast.Load())
        matcher = LabelMatcher(
            table,
            column_of=lambda node: self.spelled.get(name_in(node)),
            variables=variables,
            advise=True,
        )
        code = compile(
            ast.fix_missing_locations(ast.Expression(matcher.visit(tree))), "<formula>", "eval"
        )
        columns.update(matcher.masks)

        def work_out(rows: Codes | None) -> Any:
            own = columns if rows is None else {n: each.take(rows) for n, each in columns.items()}
            # No column may hide I, C or Q.
            visible = {name: column for name, column in own.items() if name not in ("I", "C")}
            names = {"np": np, **_PATSY, "C": _Coded, **variables, **visible, **transforms}
            names["Q"] = lambda name: {**variables, **own}[str(name)]
            value = eval(code, names)
            self.learnt = [transform.learnt for transform in transforms.values()]
            return value

        return work_out

    def _read(self, value: Any, table: Table) -> Value:
        """Convert as patsy would, but also from the types that it cannot take."""
        title = f"The term {self.code}"
        if hasattr(value, "contrast"):
            categories = _categories(pd.Series(_uncoded(value)), title)
            given = getattr(value, "levels", None)
            return Categories(
                categories.labels,
                value.contrast,
                categories.given if given is None else list(given),
            )
        if np.ndim(value) == 2:
            return pd.DataFrame(value).to_numpy(dtype=float, na_value=np.nan)
        column = value if isinstance(value, pd.Series) else pd.Series(value)
        if column.dtype.kind in "iuf":
            return read_numbers(column, title)[:, None]
        categories = _categories(column, title)
        if categories.given is None and self._holds_amounts(column, categories.labels.levels):
            name = self.spelled.get(name_in(self.parse()))
            return (read_numbers(column, title) if name is None else table.numbers(name))[:, None]
        return categories

    def _holds_amounts(self, column: pd.Series, levels: list[Any]) -> bool:
        """Tell whether text should be read as numbers.

        Text is categorical, as in patsy, unless nobody could mean that.
        """
        if not are_amounts(levels):
            return False
        if isinstance(column.dtype, pd.CategoricalDtype):
            return self._outcome
        if self._outcome or all(map(is_number, levels)) or any(map(is_placeholder, levels)):
            return True
        if len(levels) <= _MANY_CODES or all(str(level).isdigit() for level in levels):
            return False
        warn(
            f"The term {self.code} is text, and is read as numbers because it has more than "
            f"{_MANY_CODES} values with decimals or signs. Read the file with thousands= and "
            f"decimal= so that it holds numbers, or write C({self.code}) if they are codes."
        )
        return True


def _uncoded(value: Any) -> Any:
    """Take the data out of what ``C()`` returns, be it this module's or patsy's own."""
    return value.data if hasattr(value, "contrast") and hasattr(value, "levels") else value


def _categories(column: pd.Series, title: str) -> Categories:
    """Read a column as a categorical factor, with its levels in patsy's order."""
    labels = read_labels(column, title, category_order=True)
    levels = labels.levels
    if levels and all(isinstance(level, bool) for level in levels):
        return Categories(labels, given=[False, True])
    if not isinstance(column.dtype, pd.CategoricalDtype) and all(
        isinstance(v, str) for v in levels
    ):
        order = np.argsort(np.array(levels, dtype=object))  # patsy sorts "10" before "2"
        labels = Labels(np.append(np.argsort(order), -1)[labels.codes], sorted(levels))
    return Categories(labels)


def is_stateful(function: Any) -> bool:
    return hasattr(function, "__patsy_stateful_transform__")
