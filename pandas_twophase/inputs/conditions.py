"""Query strings and masks, which choose the rows of a domain."""

from __future__ import annotations

import ast
import contextlib
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from ..arrays import Flags, is_constant
from ..errors import SurveyError, listing
from .labels import LabelIndex
from .numbers import factorize, is_number
from .operands import comparable
from .scope import Scope
from .table import Table, as_list

_TOKEN = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`|@(\w+)""")
_AT = "_at_"  # stands for @ while a query is parsed
_COMPARING = ("isin", "between", "eq", "ne", "lt", "le", "gt", "ge")
_ROW_BY_ROW = {
    *_COMPARING,
    *("isna", "notna", "isnull", "notnull", "abs", "round", "astype"),
    *("str", "dt", "year", "month", "quarter"),
    *("startswith", "endswith", "contains", "match", "fullmatch", "lower", "upper", "len"),
}


class Query:
    """A query string with the user's ``@variables``, which any table can be tested against."""

    def __init__(self, text: str) -> None:
        self.text = text
        self._quoted: dict[str, str] = {}
        variables: list[str] = []

        def rewrite(token: re.Match[str]) -> str:
            if token[3]:
                variables.append(token[3])
                return f"{_AT}{token[3]}"
            if token[2] is None:
                return token[0]
            return self._quoted.setdefault(token[2], f"_quoted_{len(self._quoted)}")

        try:
            nodes = list(ast.walk(ast.parse(_TOKEN.sub(rewrite, text).strip(), mode="eval")))
        except SyntaxError as error:
            raise SurveyError(
                f"The query {text!r} is not a valid expression. Compare with ==, and put a column "
                "name with spaces or dots in `backticks`."
            ) from error
        self._code = _TOKEN.sub(lambda token: token[0] if token[3] else rewrite(token), text)
        self.scope = Scope(variables)
        calls = [node.func for node in nodes if isinstance(node, ast.Call)]
        used = dict.fromkeys(n.id for n in nodes if isinstance(n, ast.Name) and n not in calls)
        spelled = {alias: name for name, alias in self._quoted.items()}
        columns = [alias for alias in used if alias != "inf" and not alias.startswith(_AT)]
        self._names = {alias: spelled.get(alias, alias) for alias in columns}
        self._literals: dict[str, list[Any]] = {alias: [] for alias in columns}
        for node in nodes:
            self._note_literals(node)
        # "size > size.median()" would mean one thing on the sample and another on a frame.
        self.row_by_row = (
            all(node.attr in _ROW_BY_ROW for node in nodes if isinstance(node, ast.Attribute))
            and not any(isinstance(call, ast.Name) and call.id.startswith(_AT) for call in calls)
            and not any(isinstance(v, pd.Series | pd.DataFrame) for v in self.scope.values.values())
        )

    def key(self) -> tuple[Any, ...]:
        """Give a value that two queries share if they have the same text and variables."""
        return self.text, self.scope.fingerprint()

    def _note_literals(self, node: ast.AST) -> None:
        """Note the values that a column is compared with, as in ``a == 1`` or ``a.isin([1])``."""
        match node:
            case ast.Compare(left=left, comparators=others):
                sides = [left, *others]
            case ast.Call(func=ast.Attribute(value=ast.Name() as left, attr=name), args=others):
                sides = [left, *others] if name in _COMPARING else []
            case _:
                return
        values: list[Any] = []
        for side in sides:
            if isinstance(side, ast.Name) and side.id.startswith(_AT):
                values += as_list(self.scope.values.get(side.id.removeprefix(_AT)))
            else:
                with contextlib.suppress(ValueError):  # it is not a literal
                    values += as_list(ast.literal_eval(side))
        for side in sides:
            if isinstance(side, ast.Name) and side.id in self._literals:
                self._literals[side.id] += [v for v in values if isinstance(v, str) or is_number(v)]

    def columns(self, table: Table) -> list[Any]:
        """List the columns named, as the table spells them."""
        # Python reads a name such as µg in its normal form.
        spelled = {normalize("NFKC", str(name)): name for name in table.data.columns}
        spelled.update((str(name), name) for name in table.data.columns)
        return [spelled.get(name, name) for name in self._names.values()]

    def mask(self, table: Table) -> Flags:
        # A query such as "x > x.median()" must see every declared row, as it does in pandas.
        whole = table if self.row_by_row else Table(table.data, table.role)
        index = table.data.index if whole.rows is None else table.data.index.take(whole.rows)
        operands = {}
        for alias, name in zip(self._names, self.columns(table), strict=True):
            if name in whole or name not in ("index", *index.names):
                column, title = whole.column(name), whole.title(name)
                operands[alias] = comparable(column, title, self._literals[alias])
        try:
            result = pd.DataFrame(operands, index=index, copy=False).eval(
                self._code.strip(), engine="python", local_dict=self.scope.values, global_dict={}
            )
        except Exception as error:
            raise SurveyError(
                f"The query {self.text!r} failed on the {table.role}: {error}. Check its names, "
                "and convert numbers held as text with pd.to_numeric."
            ) from error
        read = Table(pd.DataFrame(index=index), table.role) if whole is table else table
        return read_mask(result, read, f"The query {self.text!r}")


@dataclass(frozen=True)
class LevelTest:
    """The rows in which a column has one of some levels. It serves wherever a `Query` does."""

    column: Any
    levels: tuple[Any, ...]
    row_by_row = True

    @classmethod
    def matching(cls, mask: Flags, table: Table, names: Iterable[Any]) -> list[LevelTest]:
        """Find the columns whose levels decide a mask, those with the fewest levels first."""
        found = []
        for name in names:
            with contextlib.suppress(SurveyError):  # a column of lists decides nothing
                codes, distinct = factorize(table.column(name), "")
                few = 2 * len(distinct) <= len(mask) and codes.min() >= 0
                if few and is_constant(mask, codes, len(distinct)):
                    found.append(
                        (len(distinct), cls(name, tuple(distinct[np.unique(codes[mask])])))
                    )
        return [test for _, test in sorted(found, key=lambda each: each[0])]

    def key(self) -> tuple[Any, ...]:
        return self.column, self.levels

    def columns(self, table: Table) -> list[Any]:
        return [self.column]

    def mask(self, table: Table) -> Flags:
        labels = table.labels(self.column)
        places = LabelIndex(labels.levels, table.title(self.column)).find(self.levels)
        return np.isin(labels.codes, places[places >= 0])


def read_mask(mask: Any, table: Table, title: str = "where=") -> Flags:
    """Read a mask: a Series by its index, anything else by position. Missing counts as False."""
    index = table.data.index
    if not pd.api.types.is_list_like(mask, allow_sets=False) or getattr(mask, "ndim", 1) != 1:
        raise SurveyError(f"{title} must give one True or False for each row of the {table.role}.")
    if not isinstance(mask, pd.Series):
        if len(mask) != len(index):
            raise SurveyError(
                f"{title} has {len(mask):,} entries but the {table.role} has {len(index):,} rows. "
                "Give one for each row."
            )
        mask = pd.Series(mask, index=index)
    if pd.api.types.infer_dtype(mask, skipna=True) not in ("boolean", "empty"):
        raise SurveyError(
            f"{title} must give True or False, not values such as {listing(mask.head(3))}. "
            "Write a comparison."
        )
    values = mask.astype("boolean").to_numpy(dtype=bool, na_value=False)
    if mask.index.equals(index):
        return values if table.rows is None else values[table.rows]
    wanted = index if table.rows is None else index.take(table.rows)
    alignable = mask.index.is_unique and index.is_unique and mask.index.nlevels == index.nlevels
    if not alignable or (places := mask.index.get_indexer(wanted)).min(initial=0) < 0:
        raise SurveyError(
            f"{title} cannot be aligned with the {table.role}: its index lacks some of the labels, "
            "or labels repeat. Build the mask from the same DataFrame, or use a query string."
        )
    return values[places]
