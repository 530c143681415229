"""One factor of a formula, evaluated on the user's own columns and only then converted."""

from __future__ import annotations

import ast
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
import patsy

from ..arrays import Flags, Floats
from ..errors import SurveyError
from .formula import Formula, name_in
from .labels import Labels, read_labels
from .numbers import is_number, is_placeholder, read_numbers
from .operands import LabelMatcher, are_amounts, converted_column, own_column
from .table import Table
from .transforms import Transform, is_stateful, transform_for

_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_MANY_CODES = 20  # text with decimals that has more values than this holds amounts


@dataclass(frozen=True, eq=False)
class _Coded:
    """What ``C()`` returns."""

    data: Any
    contrast: Any = None
    levels: Any = None


@dataclass(frozen=True, eq=False)
class Categories:
    labels: Labels
    contrast: Any = None
    given: list[Any] | None = None  # the levels, where they do not depend on the data


Value = Floats | Categories  # numbers are rows × columns


def missing_in(value: Value) -> Flags:
    if isinstance(value, Categories):
        return value.labels.codes < 0
    missing = np.isnan(value)
    return missing[:, 0] if value.shape[1] == 1 else np.asarray(missing.any(axis=1))


class Factor:
    """`learnt` is what each of its stateful transforms has learnt, in the order of the text."""

    def __init__(
        self, formula: Formula, code: str, learnt: list[Any] | None, outcome: bool
    ) -> None:
        self.formula, self.code, self._outcome = formula, code, outcome
        tree = self._parse()
        named = dict.fromkeys(map(name_in, ast.walk(tree)))
        self._spelled = {name: formula.spelled[name] for name in named if name in formula.spelled}
        self.columns = list(self._spelled.values())
        self.learnt = learnt or [None] * len(self._stateful_calls(tree))
        self.is_comparison = isinstance(_inside_i(tree), ast.Compare)

    def _parse(self) -> ast.expr:
        return ast.parse(self.code, mode="eval").body

    def _function(self, node: ast.Call) -> Any:
        name = node.func.id if isinstance(node.func, ast.Name) else ""
        return self.formula.scope.values.get(name, _PATSY.get(name))

    def _stateful_calls(self, tree: ast.expr) -> list[ast.Call]:
        calls = [
            n for n in ast.walk(tree) if isinstance(n, ast.Call) and is_stateful(self._function(n))
        ]
        return sorted(calls, key=lambda node: node.col_offset)

    def _own_column(self, table: Table, name: Any) -> pd.Series:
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
        with self.formula.explained(table.role):
            try:
                value = self._call(table, self._own_column)
            except (TypeError, ValueError, AttributeError, NotImplementedError):
                value = self._call(table, converted_column)
            read = self._read(value, table)
        rows = len(read.labels.codes if isinstance(read, Categories) else read)
        if rows != len(table):
            raise SurveyError(
                f"The formula {self.formula.text!r} gives {rows:,} values for {len(table):,} rows "
                f"of the {table.role}. Put its variables in columns."
            )
        return read

    def is_row_by_row(self, table: Table) -> bool:
        """Tell whether the first rows give the same values on their own as with all the others."""
        whole, half = self.evaluate(table), len(table) // 2 + 1
        try:
            part = self.evaluate(table.run(slice(half)))
        except SurveyError:
            return False
        if isinstance(whole, Categories) or isinstance(part, Categories):
            labels = [cast(Categories, each).labels for each in (whole, part)]
            first, second = (
                np.array([*map(str, each.levels), ""])[each.codes[:half]] for each in labels
            )
            return bool((first == second).all())
        return np.allclose(whole[:half], part, rtol=1e-9, atol=1e-12, equal_nan=True)

    def _call(self, table: Table, read: Callable[[Table, Any], pd.Series]) -> Any:
        columns = {name: read(table, column) for name, column in self._spelled.items()}
        variables = self.formula.scope.values
        tree = self._parse()
        transforms: dict[str, Transform] = {}
        for call, learnt in zip(self._stateful_calls(tree), self.learnt, strict=True):
            name = f"_transform_{len(transforms)}"
            transforms[name] = transform_for(self._function(call), learnt)
            call.func = ast.Name(name, ast.Load())
        matcher = LabelMatcher(
            table,
            column_of=lambda node: self._spelled.get(name_in(node)),
            variables=variables,
            advise=False,
        )
        code = ast.fix_missing_locations(ast.Expression(matcher.visit(tree)))
        # No column may hide I, C or Q.
        visible = {name: column for name, column in columns.items() if name not in ("I", "C")}
        names = {
            "np": np,
            **_PATSY,
            "C": _Coded,
            **variables,
            **visible,
            **transforms,
            **matcher.masks,
        }
        names["Q"] = lambda name: {**variables, **columns}[str(name)]
        value = eval(compile(code, "<formula>", "eval"), names)
        self.learnt = [transform.learnt for transform in transforms.values()]
        return value

    def _read(self, value: Any, table: Table) -> Value:
        """Convert as patsy would, but also from the types that it cannot take."""
        title = f"The term {self.code}"
        if isinstance(value, _Coded) or hasattr(value, "contrast"):
            data = value.data if hasattr(value, "data") and hasattr(value, "levels") else value
            found = _categories(pd.Series(data), title)
            given = getattr(value, "levels", None)
            return Categories(
                found.labels, value.contrast, found.given if given is None else list(given)
            )
        if np.ndim(value) == 2:
            return pd.DataFrame(value).to_numpy(dtype=float, na_value=np.nan)
        column = value if isinstance(value, pd.Series) else pd.Series(value)
        if column.dtype.kind in "iuf":
            return read_numbers(column, title)[:, None]
        found = _categories(column, title)
        if found.given is None and self._holds_amounts(column, found.labels.levels):
            name = self._spelled.get(name_in(self._parse()))
            return (read_numbers(column, title) if name is None else table.numbers(name))[:, None]
        return found

    def _holds_amounts(self, column: pd.Series, levels: list[Any]) -> bool:
        """Text is a set of codes, as in patsy, unless nobody could mean that."""
        if not are_amounts(levels):
            return False
        if isinstance(column.dtype, pd.CategoricalDtype):
            return self._outcome
        if self._outcome or all(map(is_number, levels)) or any(map(is_placeholder, levels)):
            return True
        return len(levels) > _MANY_CODES and not all(str(level).isdigit() for level in levels)


def _inside_i(tree: ast.expr) -> ast.expr:
    match tree:
        case ast.Call(func=ast.Name(id="I" | "C"), args=[inner, *_]):
            return inner
    return tree


def _categories(column: pd.Series, title: str) -> Categories:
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
