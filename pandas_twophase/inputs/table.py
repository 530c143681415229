"""A private view of a user's DataFrame, with checked access to its columns."""

from __future__ import annotations

import contextlib
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pandas.api.typing
from pandas.io.stata import StataMissingValue

from ..arrays import Codes, Flags, Floats, per_group
from ..errors import SurveyError, listing, suggestion, warn
from .columns import (
    LabelIndex,
    Labels,
    clean_text,
    combine,
    factorize,
    read_labels,
    read_numbers,
    variants,
)

# Missing values of SAS, Stata and pandas as text, the errors of spreadsheets, and infinities.
_NO_LABEL = {
    *(".", "nan", "NaN", "<NA>", "inf", "-inf", "Inf", "-Inf", np.inf, -np.inf),
    *("#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"),
}
_SAS_ZERO = 16.0**-65  # what pandas.read_sas gives for a zero in a transport file
_MENDED = (np.dtype(float), np.dtype(object))  # the types that `_as_meant` may change
# A relative tolerance, far above the error of arithmetic and below any difference that is meant.
_ROUNDING = 1e-9
# The words that a binary variable may hold.
_FLAG_WORDS = {"yes": 1, "no": 0, "y": 1, "n": 0, "true": 1, "false": 0, "t": 1, "f": 0}
_FLAG_INDEX = LabelIndex([0, 1, *_FLAG_WORDS], "the flags")
_FLAG_VALUES = np.array([0, 1, *_FLAG_WORDS.values()], dtype=bool)


def snapshot(data: pd.DataFrame) -> pd.DataFrame:
    """Copy a DataFrame. Under pandas' copy-on-write the copy shares memory until one changes."""
    lazy = int(pd.__version__.split(".")[0]) >= 3 or pd.options.mode.copy_on_write is True
    return data.copy(deep=not lazy)


def is_expression(value: Any) -> bool:
    """Tell whether a value was made with ``pd.col``, which pandas has from version 3."""
    return isinstance(value, getattr(pd.api.typing, "Expression", ()))


def _same(one: Any, other: Any) -> bool:
    return pd.DataFrame(one if np.ndim(one) else [one]).equals(
        pd.DataFrame(other if np.ndim(other) else [other])
    )


def as_list(value: Any) -> list[Any]:
    """Accept one name or several."""
    if value is None:
        return []
    return list(value) if pd.api.types.is_list_like(value) else [value]


@dataclass(frozen=True, eq=False)
class Table:
    """A DataFrame and the rows of it that are in use. Each array read has one entry for each."""

    data: pd.DataFrame
    role: str  # what messages call the table, such as "sample" or "frame"
    rows: Codes | None = None  # the positions in `data` of the rows in use, or None for all
    # Where a sample is condensed, how many of its rows each row of `data` stands for.
    condensed: Codes | None = None
    # The imputation of each imputed column. `column` refuses to read these columns.
    imputed_columns: Mapping[Any, Any] = field(default_factory=dict, kw_only=True)
    _clean: set[Any] = field(default_factory=set, init=False)  # columns that need no mending
    _finite: set[Any] = field(default_factory=set, init=False)  # columns with a number in every row

    @classmethod
    def read(cls, data: Any, role: str, keep: bool = True) -> Table:
        """Check a DataFrame's shape. With `keep`, later changes to it do not reach the table."""
        if not isinstance(data, pd.DataFrame):
            raise SurveyError(f"The {role} must be a pandas DataFrame, not {type(data).__name__}.")
        if data.columns.has_duplicates:
            raise SurveyError(
                f"The {role} has duplicated column names: "
                f"{listing(data.columns[data.columns.duplicated()].unique())}. Rename or drop the "
                "repeats."
            )
        table = cls(snapshot(data) if keep else data, role)
        empty = _empty_rows(data)
        if len(empty) == len(data):
            raise SurveyError(f"The {role} is empty: it has no rows with data. Check its source.")
        if len(empty):
            has_blanks = data.take(empty).notna().any(axis=None)
            blanks = r".replace(r'^\s*$', None, regex=True)" if has_blanks else ""
            warn(
                f"The {role} has {len(empty):,} wholly empty rows, which are left out. "
                f"df{blanks}.dropna(how='all') removes them."
            )
            return replace(table, rows=np.delete(np.arange(len(data)), empty))
        return table

    def __len__(self) -> int:
        return len(self.data if self.rows is None else self.rows)

    @property
    def stands_for(self) -> Codes | None:
        """The number of sample rows that each row represents, or None if each represents one."""
        counts = self.condensed
        return counts if counts is None or self.rows is None else counts[self.rows]

    def __contains__(self, name: Any) -> bool:
        return pd.api.types.is_hashable(name) and name in self.data.columns

    def title(self, name: Any) -> str:
        """Name a column for a message."""
        return f"Column {name!r} of the {self.role}"

    def spelling(self, name: str) -> Any:
        """Find the column that an expression names. Python reads µg, say, in its normal form."""
        if name in self:
            return name
        for column in self.data.columns:
            if name in (str(column), unicodedata.normalize("NFKC", str(column))):
                return column
        return name

    def take(self, places: Codes) -> Table:
        """Keep the rows at some positions."""
        return replace(self, rows=places if self.rows is None else self.rows[places])

    def run(self, rows: slice) -> Table:
        """Keep a run of rows, without copying them."""
        if self.rows is None:
            return replace(self, data=self.data.iloc[rows])
        return replace(self, rows=self.rows[rows])

    def where(self, keep: Flags) -> Table:
        return self if keep.all() else self.take(np.flatnonzero(keep))

    def names(self, given: Any) -> list[Any]:
        """Accept the name of one column, or a list of names."""
        listed = [given] if given in self else as_list(given)
        if isinstance(given, pd.Series) or not all(map(pd.api.types.is_hashable, listed)):
            raise self.absent(given)
        return listed

    def frame(self) -> pd.DataFrame:
        """Copy out the rows that are in use."""
        return snapshot(self.data) if self.rows is None else self.data.take(self.rows)

    def as_read(self) -> pd.DataFrame:
        """Copy out every declared row for a user's function, with SAS and Stata codes mended."""
        data = snapshot(self.data)
        for place in np.flatnonzero([dtype in _MENDED for dtype in data.dtypes]):
            column = data.iloc[:, place]
            if (mended := _as_meant(column)) is not column:
                data.isetitem(place, mended)
        return data

    def worked_out(self, work: Callable[[pd.DataFrame], Any]) -> Any:
        """Run a user's function on the data, and refuse it if imputed values change its result."""
        result = work(self.as_read())
        for name, imputed in self.imputed_columns.items():
            values = np.full(len(self.data), imputed.values.mean())
            if len(imputed.values) == len(self):
                values[slice(None) if self.rows is None else self.rows] = imputed.values
            data, known = self.as_read(), Table(self.data, self.role).numbers(name)
            data[name] = np.where(np.isnan(known), values, known)
            # A function that draws random numbers differs from itself too.
            if not _same(result, work(data)) and _same(result, work(self.as_read())):
                self.column(name)  # raises the error for an imputed column
        return result

    def evaluate(self, function: Any) -> Any:
        """Call a function of the data, or work out an expression made with ``pd.col``."""
        if not is_expression(function):
            return self.worked_out(function)
        try:
            return self.worked_out(lambda data: data.assign(_value=function)["_value"])
        except SurveyError:
            raise
        except RecursionError as error:
            raise SurveyError(
                "The pd.col expression has too many parts for Python. Test against a list with "
                ".isin(), or write it as a query."
            ) from error
        except ValueError as error:
            raise SurveyError(f"{function!r} failed on the {self.role}: {error}") from error

    def check(self, name: Any) -> None:
        if name not in self:
            raise self.absent(name)

    def column(self, name: Any) -> pd.Series:
        """Give a column's values in the rows that are in use. An imputed column is refused."""
        self.check(name)
        if name in self.imputed_columns:
            raise SurveyError(
                f"{self.title(name)} was imputed, so it serves only total(), mean() and ratio(). "
                "Imputed values vary less than real ones, which would bias anything else. Use the "
                "design from before impute(), which describes the respondents, or several random "
                "imputations with tp.Imputations. Make any new column first, and impute it too."
            )
        column = self.data[name]
        if not isinstance(column, pd.Series):
            raise SurveyError(f"{name!r} names several columns. Flatten the column index first.")
        column = column if self.rows is None else column.take(self.rows)
        if name in self._clean:
            return column
        if (mended := _as_meant(column)) is column:
            self._clean.add(name)
        return mended

    def absent(self, name: Any) -> SurveyError:
        """Explain that there is no such column."""
        if not pd.api.types.is_hashable(name):
            return SurveyError(
                f"Expected the name of one column of the {self.role}, not a "
                f"{type(name).__name__}. Put the values in a column and pass its name."
            )
        hint = suggestion(name, self.data.columns)
        if name is None or name is pd.NA:
            hint = ""
        elif name in self.data.index.names:
            hint = " It is in the index: call reset_index() first."
        elif len(self.data.columns) == 1 and re.search(r"[;\t|,]", str(self.data.columns[0])):
            hint = " The whole file was read as one column: read it again with sep=."
        elif any(isinstance(v, str) and v == name for v in self.data.head(5).to_numpy().ravel()):
            hint = " The header seems to have been read as data: read the file again with header=."
        return SurveyError(
            f"The {self.role} has no column {name!r}.{hint} Its columns are "
            f"{listing(self.data.columns, most=12)}."
        )

    def _reject(self, name: Any, bad: Flags, problem: str, remedy: str) -> SurveyError:
        """Build the error for a column's `bad` rows, with a few examples."""
        found = self.column(name)[bad]
        rows = "1 row" if len(found) == 1 else f"{len(found):,} rows"
        return SurveyError(
            f"{self.title(name)} has {problem} in {rows}: {listing(found.head(5))} "
            f"at index {listing(found.index[:5])}. {remedy}"
        )

    def _check_header(self, name: Any, column: pd.Series) -> None:
        """Refuse a row that repeats the header, as joining several files can leave."""
        if not may_hold_text(column):
            return
        found = self.take(np.flatnonzero(column.astype(object).isin([name]))[:1]).frame()
        if len(found) and [str(v) for v in found.iloc[0]] == [str(c) for c in found.columns]:
            raise SurveyError(
                f"{self.title(name)} holds its own name, {name!r}, at index "
                f"{listing(found.index)}: a header was read as data. Drop that row, or read each "
                "file with its own header."
            )

    def numbers(self, name: Any) -> Floats:
        """Read a column in which values may be missing, as NaN, but not infinite."""
        column = self.column(name)
        self._check_header(name, column)
        values = read_numbers(column, self.title(name))
        if name not in self._finite:
            if np.isfinite(values).all():
                self._finite.add(name)
            elif np.isinf(values).any():
                raise self._reject(name, np.isinf(values), "infinite values", "Correct them.")
        return values

    def numbers_and_gaps(self, name: Any) -> tuple[Floats, Flags | None]:
        """Read a column of numbers, and mark the rows that lack one, if there are any."""
        values = self.numbers(name)
        return values, None if name in self._finite else np.isnan(values)

    def complete(self, name: Any, remedy: str = "Fill them in.") -> Floats:
        """Read a column that needs a number in every row."""
        values, missing = self.numbers_and_gaps(name)
        if missing is not None:
            raise self._reject(name, missing, "missing values", remedy)
        return values

    def amounts(self, name: Any, zero: bool = True, if_missing: str = "Fill them in.") -> Floats:
        """Read weights, sizes or counts: complete and not negative."""
        values = self.complete(name, if_missing)
        least = values.min(initial=1)
        if least < 0:
            raise self._reject(name, values < 0, "negative values", "Correct them.")
        if least == 0 and not zero:
            raise self._reject(name, values == 0, "zeros", "Every value must be positive.")
        return values

    def probabilities(self, name: Any) -> Floats:
        """Read a column of probabilities, which must lie in (0, 1]."""
        values = self.complete(name)
        outside = (values <= 0) | (values > 1 + _ROUNDING)
        if outside.any():
            raise self._reject(
                name, outside, "values outside (0, 1]", "Give probabilities, not their inverses."
            )
        return np.minimum(values, 1)

    def labels(self, name: Any, category_order: bool = False) -> Labels:
        """Read a column of labels, which may be missing."""
        column = self.column(name)
        labels = read_labels(column, self.title(name), category_order)
        # In a lone column, such as one that by= worked out, a label may well be its name.
        if name in labels.levels and len(self.data.columns) > 1:
            self._check_header(name, column)
        return labels

    def gaps(self, name: Any) -> Flags:
        """Mark the rows that lack a value. Stata and SAS write missing text as blanks."""
        column = self.column(name)
        if column.dtype.kind == "f":  # Arrow keeps NaN apart from its own missing value
            return np.isnan(read_numbers(column, self.title(name)))
        gaps = column.isna().to_numpy(dtype=bool, copy=True)
        if may_hold_text(column):
            suspects = np.arange(len(column))
            if isinstance(column.dtype, pd.StringDtype):
                # Text that starts with a visible ASCII character is not blank.
                is_visible = column.between("!", "~").to_numpy(dtype=bool, na_value=False)
                suspects = np.flatnonzero(~is_visible)
            with contextlib.suppress(SurveyError):  # lists are never blank
                codes, distinct = factorize(column.take(suspects), self.title(name))
                blank = [isinstance(text, str) and not text for text in map(clean_text, distinct)]
                gaps[suspects] = np.append(np.array(blank, dtype=bool), True)[codes]
        return gaps

    def key(self, names: Any) -> Labels:
        """Read one or several columns that together identify a stratum or a PSU."""
        names = [names] if names in self or not pd.api.types.is_list_like(names) else names
        if not isinstance(names, list | tuple) or not names:
            raise self.absent(names)
        parts = [self.labels(name) for name in names]
        for name, part in zip(names, parts, strict=True):
            texts = [level for level in part.levels if isinstance(level, str)]
            if part.codes.min(initial=0) < 0 or not _NO_LABEL.isdisjoint(part.levels):
                missing = np.array([*(v in _NO_LABEL for v in part.levels), True])[part.codes]
                raise self._reject(name, missing, "missing labels", "Give every row a label.")
            if alike := variants(texts):
                warn(
                    f"{self.title(name)} has labels that differ only in case or zeros, or in "
                    f"their spaces, and they count as different: {listing(alike)}. Spell them "
                    "alike if they are the same."
                )
        return combine(parts)

    def strata(self, names: Any) -> Labels:
        """Read strata. Without a column, the whole table is one stratum."""
        return Labels(np.zeros(len(self), np.intp), ["all"]) if names is None else self.key(names)

    def flags(self, name: Any) -> Flags:
        """Read a binary variable: True/False, 1/0 or yes/no."""
        labels = self.labels(name)
        flags = as_flags(labels)
        if np.isnan(flags).any():
            raise self._reject(
                name,
                np.isnan(flags),
                "values that are not flags",
                "Give every row True or False, 1 or 0, or yes or no.",
            )
        return flags == 1

    def constant(
        self,
        name: Any,
        values: Any,
        groups: Labels,
        group_name: str,
        remedy: str = "Give it one value in each.",
    ) -> Any:
        """Reduce a column's values to one for each group, within which they must not vary."""
        chosen = per_group(values, groups.codes, groups.count, -1)
        apart = np.abs(np.subtract(values, chosen[groups.codes], dtype=float))
        varies = apart > _ROUNDING * np.abs(values)
        if varies.any():
            first = groups.codes == groups.codes[np.argmax(varies)]
            raise SurveyError(
                f"{self.title(name)} varies within {group_name} "
                f"{groups.names(np.unique(groups.codes[varies]))}, with values such as "
                f"{listing(self.column(name)[first].unique())}. {remedy}"
            )
        return chosen


def as_flags(labels: Labels) -> Floats:
    """Give 1 for yes and 0 for no, however they are spelt, and NaN for anything else."""
    found = np.append(_FLAG_INDEX.find(labels.levels), -1)
    return np.where(found < 0, np.nan, _FLAG_VALUES[found])[labels.codes]


def may_hold_text(column: pd.Series) -> bool:
    return column.dtype.kind in "OUS"


def _as_meant(column: pd.Series) -> pd.Series:
    """Mend what pandas' readers leave: the zeros of SAS, and the missing values of Stata."""
    if column.dtype == np.dtype(float) and (zeros := column.to_numpy() == _SAS_ZERO).any():
        return column.mask(zeros, 0.0)
    if column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed"):
        coded = column.map(type).isin([StataMissingValue]).to_numpy()
        if coded.any():
            values = np.where(coded, np.nan, column.to_numpy())
            return pd.Series(values, column.index, name=column.name).infer_objects()
    return column


def _empty_rows(data: pd.DataFrame) -> Codes:
    """Give the positions of the rows in which every value is missing or blank."""
    dtypes = data.dtypes.tolist()
    if any(isinstance(dtype, np.dtype) and dtype.kind in "iub" for dtype in dtypes):
        return np.arange(0)
    rows = np.arange(len(data))
    # Numbers are the quickest to look through, and usually leave no row for the other columns.
    for place in np.argsort([dtype.kind != "f" for dtype in dtypes], kind="stable"):
        if len(rows):
            column = data.iloc[:, [place]].set_axis(["values"], axis=1)
            rows = rows[Table(column, "", None if len(rows) == len(data) else rows).gaps("values")]
    return rows
