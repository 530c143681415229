"""A Dask DataFrame, and the columns and conditions that are worked out on each partition."""

from __future__ import annotations

import contextlib
import copyreg
import pickle
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from types import CellType, FunctionType
from typing import Any

import cloudpickle
import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from ..errors import SurveyError, collect_warnings, listing, warn
from ..inputs.codebook import CodesInUse, Coding
from ..inputs.conditions import Condition
from ..inputs.domains import read_keys
from ..inputs.query import Query
from ..inputs.row_values import columns_read
from ..inputs.table import Table, is_expression
from .text import (
    KEEP_TYPES,
    converted_text,
    on_usual_text,
    other_reading,
    still_converted,
    unconverted,
    with_usual_text,
)


def frozen(function: Any) -> Any:
    """Copy a function with the values that its variables have now, since it runs later."""
    if isinstance(function, FunctionType):
        cells = tuple(CellType(each.cell_contents) for each in function.__closure__ or ())
        original, function = (
            function,
            FunctionType(
                function.__code__, dict(function.__globals__), None, function.__defaults__, cells
            ),
        )
        function.__kwdefaults__ = original.__kwdefaults__
    # A pickle also copies what its lists and tables hold. An open file, say, has to be shared.
    with contextlib.suppress(pickle.PicklingError, TypeError, AttributeError):
        return pickle.loads(cloudpickle.dumps(function))
    return function


def _rebuilt(kind: type, attributes: dict[str, Any]) -> Any:
    rebuilt: Any = object.__new__(kind)
    vars(rebuilt).update(attributes)
    return rebuilt


# pd.col answers to any attribute, so pickle's own way of loading it would never end.
if hasattr(pd.api.typing, "Expression"):
    copyreg.pickle(pd.api.typing.Expression, lambda each: (_rebuilt, (type(each), vars(each))))


_WHOLE_COLUMN = (
    "On Dask each partition is worked on alone. Pass a Dask Series instead, which Dask works out "
    "on the whole file. Or compute() any figure of the whole file first, and use that number."
)


def check_names(*given: Any) -> None:
    """Refuse a Dask Series in the place of a name, before it is read as a list of names."""
    for each in given:
        if isinstance(each, dd.Series):
            raise SurveyError(
                "Expected the name of one column of the sample, not a Series. Put the values in a "
                "column and pass its name."
            )


@dataclass(frozen=True, eq=False)
class Recoding:
    """Applies a codebook to one column, as the codes in use in the whole file ask."""

    name: Any
    coding: Coding
    used: CodesInUse

    def __call__(self, data: pd.DataFrame) -> pd.Series:
        return self.coding.apply(data[self.name], self.used)


@dataclass(frozen=True, eq=False)
class PartitionStep:
    """A new column: an assigned one, a key of `by=`, or the mask of a condition."""

    name: Any
    role: str  # "assign()", "label()", "by=" or "where="
    value: Any  # a constant, a query or a function
    reads: list[Any]
    doubtful: list[Any]  # those of `reads` that Dask shows as its own type of text

    def __getstate__(self) -> dict[str, Any]:
        # The copy of a function has no name by which pickle itself could find it.
        return {**vars(self), "value": cloudpickle.dumps(self.value)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, value=cloudpickle.loads(state["value"]))

    def _on(self, data: pd.DataFrame) -> Any:
        table = Table(data, "sample")
        if self.role == "where=":
            return pd.Series(Condition.read(self.value, table).mask, data.index)
        if self.role == "by=":
            key = read_keys(table, [self.value])[0]
            return key._table.column(key.name)
        return table.as_read().assign(_value=self.value)["_value"]

    def column(self, data: pd.DataFrame) -> pd.Series:
        data = data[self.reads]
        found = self._on(data)
        if isinstance(self.value, _Given | Recoding):
            return found
        if callable(self.value) or is_expression(self.value):
            self._check_row_by_row(data, found)
            self._check_reading(data, found)
        return found

    def _check_reading(self, data: pd.DataFrame, found: pd.Series) -> None:
        """Warn of a function that looks for True among Dask's "True", or the other way round."""
        for name in self.doubtful:
            if (other := other_reading(data[name])) is None:
                continue
            changed, tells_apart = data.copy(deep=False), False
            changed[name] = other
            with contextlib.suppress(Exception), collect_warnings():
                tells_apart = found.nunique() <= 1 < self._on(changed).nunique()
            if not tells_apart:
                continue
            if pd.api.types.infer_dtype(other) == "string":
                warn(
                    f"A function in {self.role} seems to test column {name!r} as the text that "
                    "Dask shows. It is given the values that pandas has, so leave out the quotes."
                )
            else:
                warn(
                    f"Column {name!r} holds the text 'True' and 'False', which Dask makes of True "
                    f"and False with gaps, and a function in {self.role} does not tell them apart. "
                    f"Compare it with 'True'. Or else: {KEEP_TYPES}"
                )

    def _check_row_by_row(self, data: pd.DataFrame, found: pd.Series) -> None:
        """A function of whole columns gives a row another value in other company."""
        for rows in (slice(1), slice(-1, None), slice(len(data) // 2, None)):
            try:
                with collect_warnings():
                    alone = self._on(data.iloc[rows])
            except Exception:  # as pd.qcut fails on one row
                alone = None
            if alone is None or not _agree(alone, found.iloc[rows]):
                raise SurveyError(
                    f"A function in {self.role} gives a row a value that depends on other rows. "
                    f"{_WHOLE_COLUMN}"
                )


def _agree(one: pd.Series, other: pd.Series) -> bool:
    known = one.notna().to_numpy()
    if not np.array_equal(known, other.notna()):
        return False
    first, second = np.asarray(one[known]), np.asarray(other[known])
    if first.dtype.kind == second.dtype.kind == "f":  # vector instructions may round otherwise
        return np.allclose(first, second, rtol=4 * np.finfo(first.dtype).eps, atol=0)
    return np.array_equal(first, second)


class _Spy:
    """Stands in for a DataFrame, to learn which columns a function names."""

    def __init__(self, data: pd.DataFrame) -> None:
        self._data, self._read, self._whole = data, [], False  # type: ignore[var-annotated]

    def __getitem__(self, names: Any) -> Any:
        if not isinstance(names, list | str | int):
            return self.__getattr__("loc")
        self._read += names if isinstance(names, list) else [names]
        return self._data[names]

    def __getattr__(self, name: str) -> Any:
        if name in self._data and not hasattr(pd.DataFrame, name):
            return self[name]
        self._whole = True
        raise AttributeError(name)


@dataclass(frozen=True, eq=False)
class DaskSource:
    frame: Any  # the Dask DataFrame
    shape: Table  # no rows, and the columns that the user knows
    text: list[Any]  # the columns that go back to pandas' own type
    steps: tuple[PartitionStep, ...] = ()
    first: tuple[PartitionStep, ...] = ()  # these give the strata and PSUs their words

    @classmethod
    def of(cls, frame: Any) -> DaskSource:
        if frame.columns.has_duplicates:
            Table.read(frame._meta, "sample")  # which says so
        shape = unconverted(frame)._meta
        text = still_converted(frame)
        return cls(frame.copy(), Table(with_usual_text(shape, text), "sample"), text)

    def check(self, names: Iterable[Any]) -> None:
        for name in names:
            if name not in self.shape:
                raise self.shape.absent(name)

    def adding(self, role: str, value: Any, name: Any = None) -> tuple[DaskSource, Any]:
        """Add a step, and give the name of its column. Without one, the user never sees it."""
        frame, hidden = self.frame, f"_worked_out_{len(self.steps)}"
        if isinstance(value, dd.Series):
            usual = on_usual_text(value)
            parts = {"dask": value, "usual": usual, "present": value.isna()}
            reads = [f"{hidden}_{part}" for part in parts]
            frame = frame.assign(**dict(zip(reads, parts.values(), strict=True)))
            value = _Given(role, reads, usual._meta)
        elif role == "where=" and isinstance(value, str):
            value = Query(value)
            if not value.row_by_row:
                raise SurveyError(
                    f"The query {value.text!r} may depend on other rows than the one that it "
                    f"tests. If it does not, write it as a function. {_WHOLE_COLUMN}"
                )
            reads = value.columns(self.shape)
            self.check(reads)
        elif callable(value) or is_expression(value):
            value, reads = frozen(value), self._read_by(value)
        elif role == "assign()" and pd.api.types.is_scalar(value):
            reads = []
        elif dask.is_dask_collection(value) and not getattr(value, "ndim", 0):
            raise SurveyError(
                f"{role} cannot use a figure that is not computed. Call its compute()."
            )
        else:
            raise SurveyError(
                f"On Dask, {role} cannot use a {type(value).__name__}, whose values are not in the "
                "partitions. Pass a function of the rows, or a Dask Series."
            )
        reads, shown = list(dict.fromkeys(reads)), converted_text(self.frame)
        doubtful = [each for each in reads if each in shown]
        step = PartitionStep(hidden if name is None else name, role, value, reads, doubtful)
        shape = self.shape if name is None else self._shape_with(step)
        return replace(self, frame=frame, shape=shape, steps=(*self.steps, step)), step.name

    def _shape_with(self, step: PartitionStep) -> Table:
        """Learn a new column's type from made-up rows or, if it fails on those, from none."""
        data, found = self.shape.data.copy(), pd.Series(dtype=object)
        if isinstance(step.value, _Given):
            found = step.value.shape
        else:
            for rows in (data, dd.utils.meta_nonempty(data)):
                with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
                    found = step._on(rows)
        data[step.name] = found.array[:0]
        return Table(data, "sample")

    def _read_by(self, function: Any) -> list[Any]:
        """List the columns that a function names, or all if it may use the frame as a whole."""
        spy = _Spy(self.shape.data)
        try:
            if is_expression(function):
                return columns_read(function, self.shape)
            function(spy)
        except Exception:
            return list(self.shape.data)
        return list(self.shape.data) if spy._whole else spy._read

    def needed(self, wanted: Iterable[Any]) -> tuple[list[Any], list[PartitionStep]]:
        """Give the columns of the file, and the steps, from which some columns follow."""
        columns, steps = dict.fromkeys(wanted), []
        for step in reversed(self.steps):
            if step.name in columns:
                del columns[step.name]
                columns.update(dict.fromkeys(step.reads))
                steps.append(step)
        if absent := [name for name in columns if name not in self.frame.columns]:
            raise SurveyError(f"The sample has no column {listing(absent)}. Check the name.")
        # The file's own order saves a copy. Counting rows takes some column.
        return [name for name in self.frame.columns if name in columns] or list(
            self.frame.columns[:1]
        ), steps[::-1]


@dataclass(frozen=True, eq=False)
class _Given:
    """Hands on a Dask Series, from the columns in which it reached the partitions."""

    role: str
    # The Series as Dask has it, the same on pandas' type of text, and one that has no gaps.
    columns: list[str]
    shape: pd.Series  # with no rows

    def __call__(self, data: pd.DataFrame) -> pd.Series:
        own, usual, present = (data[name] for name in self.columns)
        if self.role != "assign()" and present.isna().any():
            raise SurveyError(
                f"{self.role} cannot be aligned with the sample: its index lacks some of the "
                "labels, or labels repeat. Build it from the same DataFrame, or name a column."
            )
        known = own.notna().to_numpy()
        if not own.equals(usual) and not _agree(usual[known], own[known]):
            warn(
                f"The Dask Series in {self.role} reads text that has gaps. As in pandas, a gap is "
                "taken as unequal to every label, so some values differ from those of its own "
                "compute(). Test the text with .notna() to say what is meant."
            )
        return usual.rename(self.shape.name)
