"""A formula: its text, and the columns and variables that it names."""

from __future__ import annotations

import ast
import builtins
import keyword
import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.parse_formula import parse_formula

from ..errors import SurveyError
from ..resources import reserve
from .operands import Scope
from .table import Table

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

    `amounts` lists columns that are known to be numbers, even where they arrive as text. `spelled`
    maps each name in the formula to its column, and `scope` holds the values of the other names.
    """

    def __init__(self, text: Any, table: Table, amounts: Collection[Any] = ()) -> None:
        if not isinstance(text, str):
            raise SurveyError(f"formula={text!r} must be a string, such as 'size + I(size**2)'.")
        self.text, self.amounts = text, list(amounts)
        description = self.parse()
        self._spelling = description.describe()
        self.has_outcome = bool(description.lhs_termlist)
        terms = [*description.lhs_termlist, *description.rhs_termlist]
        with self.explained():
            roots = [ast.parse(f.code, mode="eval").body for term in terms for f in term.factors]
        # A name is a column if the table has it. Lambdas and comprehensions bind their own.
        names, functions = {}, []
        for root in roots:
            nodes = list(ast.walk(root))
            called = {node.func for node in nodes if isinstance(node, ast.Call)}
            functions += [node.id for node in called if isinstance(node, ast.Name)]
            bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
            bound |= {
                n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
            }
            read = (name_in(node) for node in nodes if node not in called)
            names.update(
                {name: table.spelling(name) for name in read if name and name not in bound}
            )
        self.spelled = {name: column for name, column in names.items() if column in table}
        self.columns = list(self.spelled.values())
        others = [name for name in names if name not in self.spelled]
        self.scope = Scope([*others, *functions])
        for name in functions:  # a notebook's own variable C or I must not hide patsy's
            if not callable(self.scope.values.get(name)):
                self.scope.values.pop(name, None)
        self.calls_user = any(map(callable, self.scope.values.values()))
        bare = set(map(name_in, roots))
        for name in others:
            is_array = isinstance(self.scope.values.get(name), np.ndarray | pd.Series)
            if (name in bare and not is_array) or not (
                name in self.scope.values or name in _PROVIDED
            ):
                raise table.absent(name)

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


def working_formula(text: Any, table: Table, size: Any) -> Formula:
    """Read the formula of a working model, which has no outcome."""
    formula = Formula(text, table, amounts=[size])
    if formula.has_outcome:
        raise SurveyError(
            f"formula={text!r} has an outcome. The working model takes only a right-hand side, "
            f"such as {quadratic(size)!r}."
        )
    return formula


@lru_cache(maxsize=64)  # a simulation reads the same few formulas on every sample
def _parse(text: str) -> patsy.ModelDesc:
    count = _most_terms(parse_formula(text))
    reserve(f"A formula of {count:,} terms", 3 * count, count, "Name only the interactions needed.")
    return patsy.ModelDesc.from_formula(text)


def _most_terms(node: Any) -> int:
    """Give an upper bound on a formula's terms, before patsy lists them. Each * doubles them."""
    counts = [_most_terms(each) for each in node.args]
    if (
        node.type == "**"
        and (power := node.args[1]).type == "NUMBER"
        and power.token.extra.isdigit()
    ):
        most = min(int(power.token.extra), counts[0])
        return sum(math.comb(counts[0], size) for size in range(1, most + 1))
    if node.type in (":", "*"):
        return math.prod(counts) + sum(counts) * (node.type == "*")
    return sum(counts) or 1


def name_in(node: ast.AST) -> str:
    """Give the column that ``name`` or ``Q("name")`` stands for, or an empty string."""
    match node:
        case ast.Name(id=name):
            return name
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=quoted)]):
            return str(quoted)
    return ""
