"""Query strings, which mean what they mean in ``DataFrame.query``.

pandas evaluates each test. The "and", "or" and "not" between the tests are worked here, which
allows any number of them and shows which rows pass only because a value is missing.
"""

from __future__ import annotations

import ast
import copy
import re
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Flags
from ..errors import SurveyError, SurveyWarning
from .columns import clean_text
from .operands import LabelMatcher, Scope, converted_column, own_column
from .row_values import SHOWN, read_mask, warn_of_missing
from .table import Table

# Quoted text, a `column` in which a doubled backtick stands for one, a @variable, or & and |.
_TOKEN = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`((?:[^`]|``)*)`|@(\w+)|([&|])""")
_AT = "_at_"  # stands for @ once a query is parsed
_CONSTANTS = ("inf", "Inf", "Timestamp", "datetime")  # pandas provides these
# Attributes by which a test allows for missing values, and those that read one row at a time.
_OF_MISSING = {"isna", "notna", "isnull", "notnull", "fillna", "codes", "isnan", "where", "mask"}
_ROW_BY_ROW = {
    *("isin", "between", "eq", "ne", "lt", "le", "gt", "ge"),
    *("isna", "notna", "isnull", "notnull", "fillna", "abs", "round", "astype"),
    *("dt", "year", "quarter", "month", "day", "dayofweek", "weekday", "dayofyear", "date", "hour"),
    *("str", "strip", "lstrip", "rstrip", "casefold", "slice", "zfill"),
    *("startswith", "endswith", "contains", "match", "fullmatch", "lower", "upper", "len"),
}
_ACROSS = ("method", "limit")  # the arguments by which fillna reads other rows


class Query:
    """A query string with the user's ``@variables``, which any table can be tested against."""

    def __init__(self, text: str) -> None:
        self.text = text
        quoted: dict[str, str] = {}
        variables: list[str] = []

        def rewrite(token: re.Match[str]) -> str:
            if token[4]:  # pandas gives these the precedence of the words
                return " and " if token[4] == "&" else " or "
            if token[3]:
                variables.append(token[3])
                return f"{_AT}{token[3]}"
            if token[2] is None:
                return token[0]
            # The spaces keep it apart from a word beside it, as in not`a b`.
            return f" {quoted.setdefault(token[2], f'_quoted_{len(quoted)}')} "

        # Python cannot parse `columns` and @variables, so plain names stand in for them.
        self._code = _TOKEN.sub(rewrite, text).strip()
        self._written = {alias: f"`{name}`" for name, alias in quoted.items()}
        self._written.update({f"{_AT}{name}": f"@{name}" for name in variables})
        nodes = list(ast.walk(self._parse()))
        self.scope = Scope(variables)
        if unknown := [name for name in variables if name not in self.scope.values]:
            raise SurveyError(
                f"The query {self._shown} uses @{unknown[0]}, which is not defined. Define it "
                "first."
            )
        calls = {node.func for node in nodes if isinstance(node, ast.Call)}
        used = dict.fromkeys(n.id for n in nodes if isinstance(n, ast.Name) and n not in calls)
        spelled = {alias: name.replace("``", "`") for name, alias in quoted.items()}
        self._names = {
            alias: spelled.get(alias, alias)
            for alias in used
            if alias not in _CONSTANTS and not alias.startswith(_AT)
        }
        # A query is row by row if each row's result depends on that row alone. One that is not,
        # such as "size > size.median()", would mean one thing on the sample and another on a frame.
        self.row_by_row = (
            all(node.attr in _ROW_BY_ROW for node in nodes if isinstance(node, ast.Attribute))
            and not any(isinstance(call, ast.Name) and call.id.startswith(_AT) for call in calls)
            and not any(isinstance(node, ast.keyword) and node.arg in _ACROSS for node in nodes)
            and not self._has_a_value_for_each_row(nodes)
        )

    @property
    def _shown(self) -> str:
        return repr(self.text[:SHOWN] + "..." * (len(self.text) > SHOWN))

    @property
    def _variables(self) -> dict[str, Any]:
        return {f"{_AT}{name}": value for name, value in self.scope.values.items()}

    def _as_written(self, code: str) -> str:
        """Put the user's `columns` and @variables back in place of their stand-ins."""
        return re.sub(r"\w+", lambda word: self._written.get(word[0], word[0]), code)

    def _parse(self) -> ast.expr:
        try:
            return ast.parse(self._code, mode="eval").body
        except SyntaxError as error:
            raise SurveyError(
                f"The query {self._shown} is not a valid expression. Compare with ==, and put a "
                "column name with spaces or dots in `backticks`."
            ) from error
        except (RecursionError, MemoryError) as error:
            raise self._too_long() from error

    def _too_long(self) -> SurveyError:
        return SurveyError(
            f"The query {self._shown} has a test with too many parts for Python. Work it out with "
            "assign() first, or test against a list, as in 'code in @codes'."
        )

    def _has_a_value_for_each_row(self, nodes: list[ast.AST]) -> bool:
        """Tell whether values are looked for in a column, or an array is put to another use."""
        looked_for: set[ast.AST] = set()
        for node in nodes:
            match node:
                case ast.Compare(ops=[ast.In() | ast.NotIn()], comparators=others):
                    looked_for.update(others)
                case ast.Call(func=ast.Attribute(attr="isin"), args=others):
                    looked_for.update(others)
        inside = (node for each in looked_for for node in ast.walk(each))
        if any(isinstance(node, ast.Name) and node.id in self._names for node in inside):
            return True
        arrays = np.ndarray | pd.Series | pd.DataFrame | pd.Index | pd.api.extensions.ExtensionArray
        variables = self._variables
        names = (node for node in nodes if isinstance(node, ast.Name) and node not in looked_for)
        return any(isinstance(variables.get(node.id), arrays) for node in names)

    def conjuncts(self) -> list[Query]:
        """Split "a and b" into its tests."""
        root = self._parse()
        if not (isinstance(root, ast.BoolOp) and isinstance(root.op, ast.And)):
            return [self]
        found = []
        for test in root.values:
            part, used = copy.copy(self), {n.id for n in ast.walk(test) if isinstance(n, ast.Name)}
            part._code = ast.unparse(test)
            part.text = self._as_written(part._code)
            part._names = {alias: name for alias, name in self._names.items() if alias in used}
            found += part.conjuncts()
        return found

    def key(self) -> tuple[Any, ...]:
        """Give a value that two queries share if they have the same text and variables."""
        return self.text, self.scope.fingerprint()

    def columns(self, table: Table) -> list[Any]:
        """List the columns named, as the table spells them."""
        return [table.spelling(name) for name in self._names.values()]

    def mask(self, table: Table, advise: bool = False) -> Flags:
        """Mark the rows that pass. With `advise`, warn of anything that looks like a mistake."""
        # A query such as "x > x.median()" must see every declared row, as it does in pandas.
        evaluated_on = table if self.row_by_row else Table(table.data, table.role)
        columns = dict(zip(self._names, self.columns(table), strict=True))
        evaluator = _Evaluator(evaluated_on, columns, self._variables, advise)
        try:
            result, unknown = evaluator.result_of(self._parse())
        except (SurveyError, SurveyWarning):  # a warning is raised where the user asks for that
            raise
        except RecursionError as error:
            raise self._too_long() from error
        except Exception as error:
            raise SurveyError(
                f"The query {self._shown} failed on the {table.role}: "
                f"{self._as_written(str(error))}. Check its names. If it compares amounts that "
                "have words such as 'n/a' among them, replace those words, or read the file with "
                "na_values=."
            ) from error
        read = (
            Table(pd.DataFrame(index=evaluator.index), table.role)
            if evaluated_on is table
            else table
        )
        mask = read_mask(result, read, f"The query {self._shown}")
        if advise and unknown.any():
            rows = slice(None) if read.rows is None else read.rows
            gaps = [evaluator.missing(alias, True)[rows] for alias in columns]
            warn_of_missing(self.text, list(columns.values()), mask & unknown[rows], gaps)
        return mask


class _Evaluator:
    """Evaluates a parsed query on one table."""

    def __init__(
        self, table: Table, columns: dict[str, Any], variables: dict[str, Any], advise: bool
    ) -> None:
        self._table, self._variables, self._advise = table, variables, advise
        index = table.data.index
        self.index = index if table.rows is None else index.take(table.rows)
        self._own: dict[str, pd.Series] = {}
        self._columns = {}
        for alias, name in columns.items():
            if name in table or name not in ("index", *index.names):
                self._columns[alias], self._own[alias] = name, own_column(table, name)
            else:
                level = self.index.get_level_values(name) if name in index.names else self.index
                self._own[alias] = level.to_series(self.index)
        # No closure holds `self`, or the rows would outlive the query until a garbage collection.
        named, own = self._columns, self._own
        self._matcher = LabelMatcher(
            table,
            column_of=lambda node: named.get(node.id) if isinstance(node, ast.Name) else None,
            variables=variables,
            advise=advise,
        )
        self._converted = cache(lambda alias: converted_column(table, named[alias]))

        @cache
        def missing(alias: str, blanks: bool) -> Flags:
            if blanks and alias in named:
                return table.gaps(named[alias])
            return own[alias].isna().to_numpy()

        self.missing = missing

    def result_of(self, node: ast.expr) -> tuple[Any, Flags]:
        """Give pandas' result, and mark the rows in which a missing value decides it."""
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not | ast.Invert):
            result, unknown = self.result_of(node.operand)
            return (not result if isinstance(result, bool) else ~result), unknown
        if not isinstance(node, ast.BoolOp):
            unknown = self._unknown(node)
            return self._evaluate(node), unknown
        # One known True settles an "or", and one known False an "and", whatever else is missing.
        either = isinstance(node.op, ast.Or)
        result, unknown, settled = None, *np.zeros((2, len(self.index)), dtype=bool)
        for operand in node.values:
            value, gaps = self.result_of(operand)
            result = value if result is None else result | value if either else result & value
            unknown = unknown | gaps
            if self._advise and np.shape(value) == gaps.shape:
                settled = settled | (
                    ~gaps & (pd.Series(value).fillna(False).to_numpy(dtype=bool) == either)
                )
        return result, unknown & ~settled

    def _unknown(self, test: ast.expr) -> Flags:
        """Mark the rows in which a test reads a missing value that it does not allow for."""
        unknown = np.zeros(len(self.index), dtype=bool)
        if self._advise and not any(map(self._deals_with_missing, ast.walk(test))):
            texts = [node.value for node in ast.walk(test) if isinstance(node, ast.Constant)]
            blanks = "" not in map(clean_text, texts)  # a test for blanks has allowed for them
            for node in ast.walk(test):
                if isinstance(node, ast.Name) and node.id in self._own:
                    unknown = unknown | self.missing(node.id, blanks)
        return unknown

    def _deals_with_missing(self, node: ast.AST) -> bool:
        """Tell whether a part of a test may allow for missing values, as ``.isna()`` does."""
        match node:
            case ast.Attribute(attr=name):
                return name in _OF_MISSING
            case ast.keyword(arg="na") | ast.Constant(value=None):
                return True
            case ast.Compare(left=ast.Name(id=left), comparators=[ast.Name(id=right)]):
                return left == right
            case ast.Call(func=ast.Name(id=name)):
                return name in self._variables
        return False

    def _evaluate(self, test: ast.expr) -> Any:
        """Have pandas evaluate one test on the user's columns, or on converted ones if it fails."""
        test = self._matcher.visit(test)
        code, names = ast.unparse(test), {**self._variables, **self._matcher.masks}
        try:
            result = _pandas_eval(code, {**self._own, **names})
        except (TypeError, ValueError, AttributeError, NotImplementedError):
            used = {node.id for node in ast.walk(test) if isinstance(node, ast.Name)}
            converted = {alias: self._converted(alias) for alias in used if alias in self._columns}
            result = _pandas_eval(code, {**self._own, **converted, **names})
        held_as_objects = isinstance(result, pd.Series) and result.dtype.kind == "O"
        if held_as_objects and pd.api.types.infer_dtype(result.astype(object)) == "boolean":
            return result.astype("boolean")
        return result


def _pandas_eval(code: str, names: dict[str, Any]) -> Any:
    return pd.eval(code, engine="python", resolvers=[names], local_dict={}, global_dict={})
