"""What the steps find in each partition, put together as the warnings of the whole file."""

from __future__ import annotations

import ast
import copy
import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import SurveyError, collect_warnings, listing, warn
from ..inputs.columns import factorize, untidy
from ..inputs.conditions import Condition
from ..inputs.query import Query
from ..inputs.table import Table, is_expression, may_hold_text
from .label_groups import stacked
from .source import PartitionStep

_SHOWN = 1001  # labels that pass a test, and that fail it, which a partition hands on
_KEPT_ROWS = re.compile(r"(.* keeps )([\d,]+) rows only because (.*)( is missing there.*)", re.S)


@dataclass(frozen=True, eq=False)
class LabelTest:
    """Labels of one column, and whether they passed one test in their own partitions.

    A query allows for another spelling where it finds no exact one. A partition may lack the
    exact one that the file has, so the test is made again on the labels of all partitions.
    """

    test: Any
    labels: pd.DataFrame
    passed: np.ndarray

    @classmethod
    def of(cls, test: Any, column: pd.Series) -> LabelTest:
        labels = pd.Series(factorize(column, _title(column.name))[1]).to_frame(column.name)
        return cls(test, labels, _tried(test, labels)[0]).few()

    def joined(self, other: LabelTest) -> LabelTest:
        labels, passed = stacked([self.labels, other.labels]), np.append(self.passed, other.passed)
        return LabelTest(self.test, labels.reset_index(drop=True), passed).few()

    def few(self) -> LabelTest:
        """Keep some labels of each outcome, with the padded ones first, as warnings name them."""
        rows = pd.DataFrame({"label": self.labels.iloc[:, 0], "passed": self.passed, "tidy": True})
        rows.iloc[untidy(pd.Index(rows["label"])), 2] = False
        kept = rows.drop_duplicates().groupby(["passed", "tidy"]).head(_SHOWN).index
        return replace(
            self, labels=self.labels.take(kept).reset_index(drop=True), passed=self.passed[kept]
        )

    def messages(self) -> list[str]:
        passed, messages = _tried(self.test, self.labels)
        if (differs := passed != self.passed).any():
            name = self.labels.columns[0]
            raise SurveyError(
                f"{_title(name)} and the query spell a label in several ways, so that "
                f"{listing(self.labels[name][differs].unique())} would match in some partitions "
                f"only. Name each spelling that you mean as the column has it: count(by={name!r}) "
                "lists the labels, without their spaces. Or write the test as a function, which "
                "matches exactly."
            )
        return [each for each in messages if not _KEPT_ROWS.fullmatch(each)]


def _title(name: Any) -> str:
    return f"Column {name!r} of the sample"


def _tried(test: Any, labels: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    with collect_warnings() as messages:
        return Condition.read(test, Table(labels, "sample")).mask, messages


def _single_tests(query: Query, node: ast.expr) -> list[Query]:
    """Split a query at each "and", "or" and "not"."""
    if isinstance(node, ast.BoolOp):
        return [test for each in node.values for test in _single_tests(query, each)]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not | ast.Invert):
        return _single_tests(query, node.operand)
    test, used = copy.copy(query), {n.id for n in ast.walk(node) if isinstance(n, ast.Name)}
    test._code = ast.unparse(node)
    test._names = {alias: name for alias, name in query._names.items() if alias in used}
    return [test]


def _tests_of_one_column(step: PartitionStep, data: pd.DataFrame) -> list[tuple[Any, Any]]:
    """List a condition's tests that read one column each, with that column."""
    tests = []
    if isinstance(query := step.value, Query):
        table = Table(data, "sample")
        tests = [(each, each.columns(table)) for each in _single_tests(query, query._parse())]
    elif step.role == "where=" and is_expression(step.value):
        tests = [(step.value, step.reads)]
    return [(test, read[0]) for test, read in tests if len(read) == 1]


@dataclass(eq=False)
class Notes:
    """What the steps found: warnings, the names of keys, and the labels that queries tested."""

    warnings: dict[str, None] = field(default_factory=dict)
    names: dict[Any, Any] = field(default_factory=dict)
    tested: dict[tuple[Any, int], LabelTest] = field(default_factory=dict)
    # For a step's warning of rows that pass only for a missing value: the rows, and the columns.
    kept: dict[tuple[Any, str, str], tuple[int, dict[Any, bool]]] = field(default_factory=dict)

    @classmethod
    def merge(cls, pieces: list[Notes]) -> Notes:
        notes = cls()
        for piece in pieces:
            notes.names.update(piece.names)
            notes.warnings.update(piece.warnings)
            for key, each in piece.tested.items():
                notes.tested[key] = notes.tested[key].joined(each) if key in notes.tested else each
            for words, (rows, gaps) in piece.kept.items():
                before, known = notes.kept.get(words, (0, gaps))
                notes.kept[words] = before + rows, {n: gaps[n] or known[n] for n in gaps}
        return notes

    def take(self, step: PartitionStep, data: pd.DataFrame) -> pd.Series:
        with collect_warnings() as messages:
            column = step.column(data)
        self.names[step.name] = column.name
        for place, (test, name) in enumerate(_tests_of_one_column(step, data)):
            if may_hold_text(data[name]):  # only all its labels can show what to warn of
                messages = [each for each in messages if not each.startswith(_title(name))]
                if data[name].notna().any():
                    self.tested[step.name, place] = LabelTest.of(test, data[name])
        for message in messages:
            if found := _KEPT_ROWS.fullmatch(message):
                gaps = {name: listing([name]) in found[3] for name in step.reads}
                self.kept[step.name, found[1], found[4]] = int(found[2].replace(",", "")), gaps
            else:
                self.warnings[message] = None
        return column

    def report(self) -> None:
        messages = [message for each in self.tested.values() for message in each.messages()]
        for (_, start, end), (rows, gaps) in self.kept.items():
            names = listing(name for name in gaps if gaps[name])
            messages.append(f"{start}{rows:,} rows only because {names}{end}")
        for message in dict.fromkeys([*messages, *self.warnings]):
            warn(message)
