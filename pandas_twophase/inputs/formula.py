"""A formula: its text, the columns and variables that it names, and how to read them."""

from __future__ import annotations

import ast
import builtins
import keyword
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..arrays import Flags
from ..errors import SurveyError, listing
from .numbers import is_numeral, is_placeholder
from .scope import Scope
from .table import Table

Operands = dict[str, pd.Series]

_PROVIDED = {"np", *patsy.builtins.__all__, *dir(builtins)}


def term_for(column: Any) -> str:
    """Spell any column name as a formula must."""
    name = str(column)
    bare = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return name if bare and name not in ("I", "Q", "C", "Intercept") else f"Q({name!r})"


def quadratic(size: Any) -> str:
    """Write the default working model, (11b) of Wang, Dorfman and Ernst."""
    return f"{term_for(size)} + I({term_for(size)} ** 2)"


class Formula:
    """A patsy formula, with the user's functions and variables that it names.

    `numeric` lists columns that are known to be amounts, even where they arrive as text.
    """

    def __init__(self, text: Any, table: Table, numeric: Collection[Any] = ()) -> None:
        if not isinstance(text, str):
            raise SurveyError(f"formula={text!r} must be a string, such as 'size + I(size**2)'.")
        self.text = text
        self._numeric = {str(name) for name in numeric}
        self._bare: set[str] = set()
        self._coded: set[str] = set()
        names, functions = self._scan()
        spelled = {str(name): name for name in table.data.columns}
        self.columns = [spelled[name] for name in names if name in spelled]
        others = [name for name in names if name not in spelled]
        self.scope = Scope([*others, *functions])
        for name in functions:  # a notebook's own variable C or I must not hide patsy's
            if not callable(self.scope.values.get(name)):
                self.scope.values.pop(name, None)
        self.calls_user = any(map(callable, self.scope.values.values()))
        for name in others:
            if name in self._bare or not (name in self.scope.values or name in _PROVIDED):
                raise table.absent(name)

    def _scan(self) -> tuple[list[str], list[str]]:
        """List the names that the formula reads and those that it calls."""
        names, functions = [], []
        description = self.parse()
        self._spelling = description.describe()
        self.has_outcome = bool(description.lhs_termlist)
        for term in [*description.lhs_termlist, *description.rhs_termlist]:
            for factor in term.factors:
                with self.explained():
                    root = ast.parse(factor.code, mode="eval").body
                nodes = list(ast.walk(root))
                calls = {node.func: node for node in nodes if isinstance(node, ast.Call)}
                for node in nodes:
                    if isinstance(node, ast.Name) and node in calls:
                        functions.append(node.id)
                        if node.id == "C" and calls[node].args:
                            self._coded.add(_column_of(calls[node].args[0]))
                    elif _column_of(node):
                        names.append(_column_of(node))
                self._bare.add(_column_of(root))
                if term in description.lhs_termlist:
                    self._numeric.add(_column_of(root))
        return list(dict.fromkeys(names)), functions

    def parse(self) -> patsy.ModelDesc:
        with self.explained():
            return _parse(self.text)

    def key(self) -> tuple[Any, ...]:
        """Give a value that two formulas share if they have the same terms and variables."""
        return self._spelling, self.scope.fingerprint()

    @contextmanager
    def explained(self, role: str | None = None) -> Iterator[None]:
        """Turn whatever patsy or a user's function raises into a `SurveyError`."""
        try:
            with np.errstate(all="ignore"):
                yield
        except SurveyError:
            raise
        except Exception as error:
            place = f" on the {role}" if role else ""
            raise SurveyError(
                f"The formula {self.text!r} failed{place}: {getattr(error, 'message', error)}. "
                "Correct it; a column name with spaces or dots is written Q('name')."
            ) from error

    def operands(self, table: Table) -> tuple[Operands, Flags]:
        """Read the named columns in the types that patsy handles well, and mark complete rows."""
        operands = {
            str(name): pd.Series(self._operand(table, name), copy=False) for name in self.columns
        }
        complete = np.ones(len(table), dtype=bool)
        for name, values in operands.items():
            complete &= values.notna().to_numpy()
            if values.dtype == "boolean":
                operands[name] = values.fillna(False).astype(bool)
        return operands, complete

    def complete_operands(self, table: Table) -> Operands:
        """Read the named columns where no value may be missing."""
        operands, complete = self.operands(table)
        if not complete.all():
            gaps = [name for name in self.columns if (table.labels(name).codes < 0).any()]
            raise SurveyError(
                f"The formula {self.text!r} needs {listing(gaps)} in every row of the "
                f"{table.role}, but {np.sum(~complete):,} rows have missing values. Fill them in "
                "or leave the column out of the formula."
            )
        return operands

    def _operand(self, table: Table, name: Any) -> Any:
        dtype, key = table.column(name).dtype, str(name)
        coded = key in self._coded and key not in self._numeric
        if dtype.kind in "iuf" and not coded:
            return table.numbers(name)
        labels = table.labels(name, category_order=True)
        levels = labels.levels
        numerals = sum(map(is_numeral, levels))
        if numerals and key in self._numeric:
            return table.numbers(name)
        if levels and all(isinstance(level, bool) for level in levels):
            return pd.array([*levels, None], dtype="boolean")[labels.codes]
        declared = isinstance(dtype, pd.CategoricalDtype) and key in self._bare
        if (
            coded
            or declared
            or not numerals
            or 2 * numerals <= len(levels) - sum(map(is_placeholder, levels))
        ):
            return pd.Categorical.from_codes(labels.codes, levels, ordered=True)
        if key in self._bare and all(isinstance(v, str) and v.isdigit() for v in levels):
            raise SurveyError(
                f"{table.title(name)} holds digits as text ({listing(levels)}), which may be "
                f"amounts or codes. Write C({term_for(name)}) for codes, or convert amounts with "
                "pd.to_numeric."
            )
        return table.numbers(name)


def working_formula(text: Any, table: Table, size: Any) -> Formula:
    """Read the formula of a working model, which has no outcome."""
    formula = Formula(text, table, numeric=[size])
    if formula.has_outcome:
        raise SurveyError(
            f"formula={text!r} has an outcome. The working model takes only a right-hand side, "
            f"such as {quadratic(size)!r}."
        )
    return formula


@lru_cache(maxsize=64)
def _parse(text: str) -> patsy.ModelDesc:
    return patsy.ModelDesc.from_formula(text)


def take(operands: Operands, rows: Any) -> Operands:
    """Keep some rows of a formula's columns."""
    return {name: values.iloc[rows] for name, values in operands.items()}


def _column_of(node: ast.AST) -> str:
    """Give the column that ``name`` or ``Q("name")`` stands for, or an empty string."""
    match node:
        case ast.Name(id=name):
            return name
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=quoted)]):
            return str(quoted)
    return ""
