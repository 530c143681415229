"""What a query or a formula is evaluated on: the columns, and the user's variables and functions.

An expression sees the user's own columns, so that it means what it means in pandas or patsy. Only
where it would then fail, or match no label at all, is a column read as the rest of the package
reads it: numbers held as text become numbers, and 7 matches "7" and "007". Blank text is missing.
"""

from __future__ import annotations

import ast
import contextlib
import copy
import importlib
import inspect
import json
import pickle
import types
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd

from ..arrays import Codes, Flags
from ..errors import collect_warnings, listing, plain, user_frame, warn
from .columns import (
    LabelIndex,
    clean_text,
    factorize,
    is_number,
    is_numeral,
    is_placeholder,
    number_written,
    read_labels,
    untidy,
)
from .table import Table, as_list, may_hold_text

# The operators and methods that test equality, and whether each is negated.
_EQUALITY = {ast.Eq: False, ast.In: False, ast.NotEq: True, ast.NotIn: True}
_EQUALITY_METHODS = {"isin": False, "eq": False, "ne": True}
# Python looks through this many labels in a millisecond. No result depends on this number.
_FEW = 1000
_MOST_SHOWN = 12  # spellings that a remedy writes out


try:  # it comes with Dask, and carries the lambdas and local functions that pickle cannot
    from cloudpickle import dumps
except ImportError:
    from pickle import dumps


class Scope:
    """The values that some names had where the user made the call."""

    def __init__(self, names: Iterable[str]) -> None:
        frame = user_frame()[0]
        self.values: dict[str, Any] = {}
        for name in names:
            for space in (frame.f_locals, frame.f_globals):
                if name in space:
                    mutable = isinstance(space[name], list | dict | set | np.ndarray | pd.Series)
                    self.values[name] = copy.copy(space[name]) if mutable else space[name]
                    break

    def fingerprint(self) -> tuple[Any, ...]:
        """Give a value that changes when any of the variables does."""
        return tuple((name, _packed(value) or object()) for name, value in self.values.items())

    def plain_values(self) -> dict[str, Any]:
        """Give the numbers, text and lists among the values, and those that functions read."""
        plain = {}
        for name, value in self.values.items():
            read = _read_by(value)
            for label, each in {name: value, **{f"{name}.{n}": v for n, v in read.items()}}.items():
                with contextlib.suppress(TypeError, ValueError):  # it is not plain
                    plain[label] = json.loads(json.dumps(each, default=_as_lists))
        return plain

    def unportable(self) -> list[str]:
        """Name the variables that cannot be sent to another process."""
        return [name for name, value in self.values.items() if not _packed(value)]

    def __getstate__(self) -> dict[str, Any]:
        return {"values": {name: _packed(value) for name, value in self.values.items()}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Without a value that could not be carried, only a fresh use of the formula fails.
        self.values = {
            name: importlib.import_module(each) if isinstance(each, str) else pickle.loads(each)
            for name, each in state["values"].items()
            if each
        }


def _packed(value: Any) -> bytes | str | None:
    """Give a module's name, or a value's pickle if it has one."""
    try:
        return value.__name__ if isinstance(value, types.ModuleType) else dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError):
        return None


def _as_lists(value: Any) -> Any:
    """Convert an array or a Series to something that JSON can hold."""
    if isinstance(value, pd.Series):
        return {str(label): each for label, each in value.items()}
    if isinstance(value, np.ndarray | np.generic | range):
        return np.asarray(value).tolist()
    raise TypeError


def _read_by(value: Any) -> dict[str, Any]:
    """Give the variables that a script's own function, a local one or a lambda reads."""
    if inspect.isfunction(value) and (value.__module__ == "__main__" or "<" in value.__qualname__):
        read = inspect.getclosurevars(value)
        return {**read.globals, **read.nonlocals}
    return {}


def own_column(table: Table, name: Any) -> pd.Series:
    """Give a column as it is, except that narrow integers are widened, lest they overflow."""
    column = table.column(name)
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    dtype = column.dtype
    if dtype.kind in "iu" and dtype.itemsize < 8:
        return column.astype(np.int64 if isinstance(dtype, np.dtype) else "Int64")
    return column


def converted_column(table: Table, name: Any) -> pd.Series:
    """Give a column as plain numbers or tidy labels, for an expression that failed on its own."""
    column = table.column(name)
    if column.dtype.kind in "mM":
        return column
    if column.dtype.kind in "iuf":
        return pd.Series(table.numbers(name), column.index)
    labels = table.labels(name, category_order=True)
    if all(isinstance(level, bool) for level in labels.levels):
        values = pd.array([*labels.levels, None], dtype="boolean")[labels.codes]
    elif are_amounts(labels.levels):
        values = table.numbers(name)
    elif isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        every = pd.Series(column.dtype.categories, dtype=column.dtype)
        order = read_labels(every, table.title(name)).levels
        values = pd.Categorical([*labels.levels, None], order, ordered=True)[labels.codes]
    else:
        values = np.array([*labels.levels, None], dtype=object)[labels.codes]
    return pd.Series(values, column.index)


def are_amounts(levels: list[Any]) -> bool:
    """Tell whether labels are numbers, apart from codes such as "." that stand in for one."""
    return any(map(is_numeral, levels)) and all(is_numeral(v) or is_placeholder(v) for v in levels)


def warn_of_labels(table: Table, name: Any, values: Any) -> None:
    """Warn of misspelt labels in a test that pandas evaluates itself, and so matches exactly."""
    matcher = LabelMatcher(table, column_of=lambda _: None, variables={}, advise=True)
    with collect_warnings() as messages:
        loosely = matcher.test(name, as_list(values), negated=False, listed=False)
    if loosely:
        return matcher.warn_of_spelling(name, as_list(values))
    for message in messages:
        warn(message)


def _shown(values: list[Any]) -> str:
    """Write a list as code, unless it is too long for a message."""
    return repr(list(map(plain, values))) if len(values) <= _MOST_SHOWN else "[...]"


def _respelt(value: Any, level: Any) -> bool:
    """Tell whether two texts differ in more than how they are stored."""
    return isinstance(value, str) and isinstance(level, str) and clean_text(value) != level


def _as_read(value: Any) -> str:
    """Give a value as it looks to a reader: as text, with single spaces between its words."""
    return " ".join(str(clean_text(value)).split())


@dataclass(frozen=True, eq=False)
class _LookedUp:
    """A column's distinct labels, compared with the values that a test asks for."""

    distinct: pd.Index
    is_asked: Flags  # marks the distinct labels that are among the values
    places: Codes  # each row's label
    untidy_labels: pd.Index  # the distinct labels that may not be tidy text
    untidy_values: list[Any]  # the same of the values


def _looked_up(table: Table, name: Any, values: list[Any], only_text: bool) -> _LookedUp:
    column, title = table.column(name), table.title(name)
    if isinstance(column.dtype, pd.StringDtype) and only_text:
        # Numbering the values together with the column spares making a Python string of each id.
        both = pd.concat([column, pd.Series(values, dtype=column.dtype)], ignore_index=True)
        codes, distinct = factorize(both, title)
        places, asked = np.split(codes, [len(column)])
        count = places.max(initial=-1) + 1
        is_asked, odd = np.bincount(asked, minlength=len(distinct)) > 0, untidy(distinct)
        odd_labels, odd_values = distinct[odd[odd < count]], distinct[odd[is_asked[odd]]].tolist()
        return _LookedUp(distinct[:count], is_asked[:count], places, odd_labels, odd_values)
    (places, distinct), wanted = factorize(column, title), set(values)
    is_asked = np.array([each in wanted for each in distinct.tolist()], dtype=bool)
    if only_text:
        values = [values[place] for place in untidy(pd.Index(values, dtype="string"))]
    return _LookedUp(distinct, is_asked, places, distinct[untidy(distinct)], values)


def _stored_otherwise(values: list[Any], found: _LookedUp) -> list[Any]:
    """Find the labels that are not among the values, but are one of them in another form.

    Text is compared as it is read. A number is the same as any text that writes it, though "07"
    is not the same as "007".
    """
    unusual = found.untidy_values
    if not unusual and found.untidy_labels.empty:
        return []
    asked = set(values)
    texts, numbers = set(map(_as_read, unusual)), set(filter(is_number, unusual))
    # Tidy text can be missed only by a value that is not tidy text itself.
    suspects = found.untidy_labels if texts <= asked else found.distinct
    others = set(suspects.tolist()) - asked
    written = set(map(number_written, values)) if any(map(is_number, others)) else set()
    return sorted(
        (
            label
            for label in others
            if _as_read(label) in texts
            or _as_read(label) in asked
            or (is_number(label) and label in written)
            or (numbers and number_written(label) in numbers)
        ),
        key=repr,
    )


class LabelMatcher(ast.NodeTransformer):
    """Rewrites tests of a column against labels that the column holds only in another spelling.

    `column_of` gives the column that a node of the syntax tree stands for, or None. A rewritten
    test becomes a name, whose value is in `masks`. With `advise`, likely mistakes raise warnings.
    """

    def __init__(
        self,
        table: Table,
        *,
        column_of: Callable[[ast.AST], Any],
        variables: Mapping[str, Any],
        advise: bool,
    ) -> None:
        self._table, self._column_of, self._variables = table, column_of, variables
        self._advise = advise
        self._labels = cache(table.labels)
        self.masks: dict[str, pd.Series] = {}

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if len(node.ops) == 1 and type(node.ops[0]) in _EQUALITY:
            sides = node.left, node.comparators[0]
            for column, values in (sides, sides[::-1]):
                if (name := self._column_of(column)) is not None:
                    negated = _EQUALITY[type(node.ops[0])]
                    listed = isinstance(node.ops[0], ast.In | ast.NotIn) and column is node.left
                    return self.test(name, self._values(values), negated, listed) or node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if isinstance(node.func, ast.Attribute):
            name, method = self._column_of(node.func.value), node.func.attr
            if name is not None and method in _EQUALITY_METHODS and len(node.args) == 1:
                values, negated = self._values(node.args[0]), _EQUALITY_METHODS[method]
                return self.test(name, values, negated, listed=method == "isin") or node
            if name is not None and method in ("isna", "isnull", "notna", "notnull"):
                return self._blanks(name, negated=method.startswith("not")) or node
        return self.generic_visit(node)

    def _values(self, node: ast.AST) -> list[Any]:
        """Give the values of a literal or a variable, or no values for any other expression."""
        if isinstance(node, ast.Name):
            value = self._variables.get(node.id)
            return value.tolist() if isinstance(value, np.ndarray | pd.Series) else as_list(value)
        try:
            return as_list(ast.literal_eval(cast(ast.expr, node)))
        except ValueError:  # it is not a literal
            return []

    def test(self, name: Any, values: list[Any], negated: bool, listed: bool) -> ast.AST | None:
        """Give a node to replace a test of equality, or None to leave the test to pandas.

        A test is replaced if pandas would match no row although some label is meant. `listed` says
        that it tests membership of a list, as ``in`` and ``isin`` do.
        """
        dtype = self._table.column(name).dtype
        kinds = set(map(type, values))
        texts = any(issubclass(kind, str) for kind in kinds)
        if not kinds or not all(issubclass(kind, str | Real | np.bool_) for kind in kinds):
            return None
        if (dtype.kind in "iufb" and not texts) or (dtype.kind in "mM" and texts):
            return None
        found = _looked_up(self._table, name, values, only_text=kinds == {str})
        if found.is_asked.any():
            if missed := _stored_otherwise(values, found):
                self._warn_of_storage(name, values, missed)
            elif self._advise and len(found.distinct) <= _FEW:
                present = set(found.distinct[found.is_asked].tolist())
                self.warn_of_spelling(name, [value for value in values if value not in present])
            if listed and len(values) > _FEW and kinds == {str}:
                # On Arrow text pandas converts the list's items one by one, which is slow.
                return self._as_mask(name, np.append(found.is_asked, False)[found.places], negated)
            return None
        labels, title = self._labels(name), self._table.title(name)
        near = self._near(name, values)
        # "07" and "007" may be two codes, whereas 7 is either one after a trip through a file.
        codes = [value for value, level in near if _respelt(value, level) and is_numeral(value)]
        # A test that is carried over to the frame matches as the two tables' keys do.
        if self._advise or self._table.role != "frame":
            near = [(value, level) for value, level in near if value not in codes]
        if self._advise and codes:
            self.warn_of_spelling(name, codes)
        elif self._advise and not near:
            self._warn_of_kind(name, values)
        if self._advise and (guessed := [pair for pair in near if _respelt(*pair)]):
            warn(
                f"{title} has no {listing(value for value, _ in guessed)}, and "
                f"{listing(level for _, level in guessed)} is taken for it, though pandas would "
                "match no row. Spell it as the column does."
            )
        places = LabelIndex(labels.levels, title).find(level for _, level in near)
        return self._as_mask(name, np.isin(labels.codes, places), negated) if near else None

    def _near(self, name: Any, values: list[Any]) -> list[tuple[Any, Any]]:
        """Pair values with the labels that they would match between tables."""
        levels = self._labels(name).levels
        places = LabelIndex(levels, self._table.title(name)).find(values)
        return [(v, levels[place]) for v, place in zip(values, places, strict=True) if place >= 0]

    def _blanks(self, name: Any, negated: bool) -> ast.AST | None:
        """Replace a test for missing text by one that also counts blank text as missing."""
        if not may_hold_text(self._table.column(name)):
            return None
        return self._as_mask(name, self._table.gaps(name), negated)

    def _as_mask(self, name: Any, mask: Flags, negated: bool) -> ast.AST:
        """Store a mask in `masks`, and give the node that names it."""
        alias = f"_matched_{len(self.masks)}"
        self.masks[alias] = pd.Series(~mask if negated else mask, self._table.column(name).index)
        return ast.Name(alias, ast.Load())

    def _warn_of_storage(self, name: Any, values: list[Any], missed: list[Any]) -> None:
        warn(
            f"{self._table.title(name)} also has {listing(missed)}, with spaces or stored "
            "another way. As in pandas, those rows do not match. Spell out every form to match "
            f"them too, as in .isin({_shown([*values, *missed])})."
        )

    def warn_of_spelling(self, name: Any, absent: list[Any]) -> None:
        if absent and (near := self._near(name, absent)):
            warn(
                f"{self._table.title(name)} has {listing(level for _, level in near)}, which the "
                f"test spells as {listing(value for value, _ in near)}. As in pandas, these do not "
                "match. Spell them as the column does."
            )

    def _warn_of_kind(self, name: Any, values: list[Any]) -> None:
        """Warn where a column of numbers is compared with words, or the reverse."""
        levels = self._labels(name).levels
        holds_text = any(isinstance(level, str) for level in levels)
        holds_numbers = any(map(is_numeral, levels))
        possible = [holds_numbers if is_number(v) else holds_text or is_numeral(v) for v in values]
        if levels and not any(possible):
            warn(
                f"{self._table.title(name)} is compared with {listing(values)}, a kind of value "
                f"that it never holds, so no row equals it. Its values are {listing(levels)}."
            )
