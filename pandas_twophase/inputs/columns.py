"""Reading one column as numbers or as labels, whatever type it arrived in.

The two readings agree on what is a number, so that 7, "7" and "007" can be the same label.
`LabelIndex` uses that to match the labels of two tables.
"""

from __future__ import annotations

import datetime
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Codes, Floats, compress, crossed
from ..errors import SurveyError, listing, plain

_MISSING_TEXT = ("", "nan", "<na>")
# Text that is pasted from a page has marks that do not show, and spaces of other kinds.
_INVISIBLE = "\ufeff\u200b\u2060\u00ad\u200e\u200f"
_SPACES = "\u00a0\u202f\u205f\u3000" + "".join(map(chr, range(0x2000, 0x200B)))
_AS_SEEN = str.maketrans(_SPACES, " " * len(_SPACES), _INVISIBLE)
_MOST_SHOWN = 10  # the most values that an error's remedy spells out
_NUMERAL = re.compile(r"[-+]?\d+(\.\d*)?")
# Digits that say nothing: the midnight of a date, or the ".0" at the ends of a bin.
_EMPTY_DIGITS = re.compile(r" 00:00:00$|\.0(?=, |[\])]$)")


def _notation(group: str, point: str) -> re.Pattern[str]:
    """Match numbers with one mark for decimals, and another or a space between thousands."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '’\u00a0\u202f]\d{{3}})+"
    return re.compile(rf"[-+]?(?:(?:\d+|{grouped})(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?")


_NOTATIONS = {".": _notation(",", "."), ",": _notation(".", ",")}


def clean_text(value: Any) -> Any:
    """Decode bytes, trim padding, and store accents and spaces one way. Other values are kept."""
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")
    if not isinstance(value, str):
        return value
    if not value.isascii():
        value = unicodedata.normalize("NFC", value.translate(_AS_SEEN))
    return value.strip()


def untidy(distinct: pd.Index) -> np.ndarray:
    """Give the places of the values that may be blank, doubly spaced, or changed by `clean_text`.

    On a million ids, this is several times as quick as cleaning each.
    """
    if not isinstance(distinct.dtype, pd.StringDtype):
        return np.arange(len(distinct))
    return np.flatnonzero(~np.asarray(distinct.str.fullmatch(r"[!-~]+(?: [!-~]+)*", na=True)))


def is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal | np.bool_)


def is_float32(dtype: Any) -> bool:
    stored = dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype
    return stored.kind == "f" and getattr(stored, "itemsize", 8) == 4


def looks_numeric(text: str) -> bool:
    """Tell whether text is a number with a decimal point or a decimal comma."""
    return any(notation.fullmatch(text) for notation in _NOTATIONS.values())


def is_numeral(label: Any) -> bool:
    """Tell whether a label is a number, as such or as text."""
    return is_number(label) or (isinstance(label, str) and looks_numeric(label))


def is_placeholder(label: Any) -> bool:
    """Tell whether a label is a code such as "." or "(D)", which stands where a number would."""
    return isinstance(label, str) and (
        label.casefold() in _MISSING_TEXT or bool(re.fullmatch(r"\W+|\(\w+\)", label))
    )


def read_numbers(column: pd.Series, title: str) -> Floats:
    """Read a column as float64, with NaN where it is missing."""
    dtype = column.dtype
    if pd.api.types.is_numeric_dtype(dtype) and dtype.kind != "c":
        if isinstance(dtype, np.dtype):
            return column.to_numpy(dtype=float)
        if dtype.kind != "O":
            return column.to_numpy(dtype=float, na_value=np.nan)
    codes, distinct = factorize(column, title)
    return np.append(_parse(list(distinct), title, column.name), np.nan)[codes]


def factorize(column: pd.Series, title: str) -> tuple[Any, Any]:
    """Give a column's distinct values, and each row's position among them or -1."""
    try:
        return pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise SurveyError(
            f"{title} holds lists or other compound values. Give each row one number or label."
        ) from error


def _not_numbers(invalid: list[Any], title: str, name: Any) -> SurveyError:
    """Build the error for values that are not numbers.

    The remedy offers to treat only text with no digit as missing, since "$950" and "<5" carry
    information.
    """
    words = [v for v in invalid if isinstance(v, str | bytes) and not _has_digit(v)]
    remedies = []
    if others := [v for v in invalid if not isinstance(v, str | bytes) or _has_digit(v)]:
        remedies.append(f"Write {listing(others)} as plain numbers, with no unit or other sign.")
    if words:
        column, shown = f"df[{plain(name)!r}]", list(map(plain, words[:_MOST_SHOWN]))
        remedies.append(
            f"Replace any word for an amount by its number. If {listing(words)} means that there "
            f"is no value, use {column}.mask({column}.isin({shown!r})), or read the file with "
            "na_values=."
        )
    return SurveyError(
        f"{title} must hold numbers but has {listing(invalid)}. {' '.join(remedies)}"
    )


def _has_digit(text: str | bytes) -> bool:
    return any(map(str.isdigit, clean_text(text)))


def _parse(stored: list[Any], title: str, name: Any) -> Floats:
    """Convert a column's distinct values to numbers, with a decimal point or a decimal comma."""
    values = [clean_text(value) for value in stored]
    texts = {
        place: value.replace("−", "-")
        for place, value in enumerate(values)
        if isinstance(value, str) and value.casefold() not in _MISSING_TEXT
    }
    invalid = [value for value in values if not (isinstance(value, str) or is_number(value))]
    invalid += [stored[place] for place, text in texts.items() if not looks_numeric(text)]
    if invalid:
        raise _not_numbers(invalid, title, name)
    numbers = np.array([np.nan if isinstance(value, str) else float(value) for value in values])
    # The whole column must follow one notation, and must not mean something else in the other.
    readings = [
        [float(re.sub(rf"[^-+\deE{point}]", "", text).replace(",", ".")) for text in texts.values()]
        for point, notation in _NOTATIONS.items()
        if all(notation.fullmatch(text) for text in texts.values())
    ]
    if not readings or readings[0] != readings[-1]:
        unclear = [text for text in texts.values() if "," in text or "." in text]
        raise SurveyError(
            f"{title} holds numbers as text in which ',' or '.' may mark either thousands or "
            f"decimals: {listing(unclear)}. Read the file with thousands= and decimal=, or convert "
            "the column to numbers."
        )
    numbers[list(texts)] = readings[0]
    return numbers


@dataclass(frozen=True)
class Labels:
    """A categorical variable, like a factor in R.

    `levels` holds the distinct labels in order. `codes` holds each row's position among them, or -1
    where the label is missing.
    """

    codes: Codes
    levels: list[Any]

    @property
    def count(self) -> int:
        return len(self.levels)

    def names(self, chosen: Any) -> str:
        """List the levels at some positions, or under a mask, for a message."""
        return listing(self.levels[place] for place in np.arange(self.count)[chosen])

    def repeated(self) -> str:
        """List the levels that several rows have, for a message."""
        return self.names(np.bincount(self.codes, minlength=self.count) > 1)


def read_labels(column: pd.Series, title: str, category_order: bool = False) -> Labels:
    """Read a column as labels. Unused categories are left out and blank text is missing.

    An ordered categorical keeps its order, and with `category_order` so does any categorical.
    """
    dtype = column.dtype
    # Plain numbers need no tidying, which takes a Python call for each label.
    if isinstance(dtype, np.dtype) and dtype.kind == "i" and len(column):
        values = column.to_numpy(dtype=np.intp)
        low, high = int(values.min()), int(values.max())
        if high - low < np.iinfo(np.intp).max // 2:  # else the subtraction could overflow
            codes, used = compress(values - low if low else values, high - low + 1)
            return Labels(codes, (used + low).tolist())
    if isinstance(dtype, np.dtype) and dtype == np.float64:
        codes, numbers = pd.factorize(column.to_numpy(), sort=True)
        return Labels(
            codes, [int(each) if each.is_integer() else each for each in numbers.tolist()]
        )
    codes, distinct = factorize(column, title)
    listed = distinct.tolist()
    if is_float32(dtype):  # a code of 1.1 means 1.1
        listed = np.array(listed, dtype=np.float32).astype(str).astype(float).tolist()
    values = _harmonise([_tidy(value) for value in listed])
    present = dict.fromkeys(value for value in values if value is not None)
    if isinstance(dtype, pd.CategoricalDtype) and (category_order or dtype.ordered):
        # Two categories may tidy to one label. The later category then gives the label its place.
        position = {values[place]: rank for rank, place in enumerate(np.argsort(distinct.codes))}
        levels = sorted(present, key=position.__getitem__)
    else:
        levels = _sorted(list(present))
    place = {level: code for code, level in enumerate(levels)}
    return Labels(np.array([place.get(value, -1) for value in [*values, None]])[codes], levels)


def _tidy(value: Any) -> Any:
    """Give a label in its standard form: trimmed text, a whole number as int, or None if blank."""
    value = float(str(value)) if isinstance(value, np.float32) else plain(clean_text(value))
    if isinstance(value, float | Decimal):
        if value != value:  # Arrow keeps NaN apart from its own missing value
            return None
        return int(value) if float(value).is_integer() else float(value)
    return None if isinstance(value, str) and not value else value


def _harmonise(values: list[Any]) -> list[Any]:
    """Treat 7 and "7" in one column, as concatenated files give them, as one label."""
    numbers = {value for value in values if is_number(value)}
    return [_loose(v) if _loose(v) in numbers else v for v in values] if numbers else values


def number_written(label: Any) -> Any:
    """Give the number that text such as "007" writes, or None."""
    text = clean_text(label)
    return _loose(text) if isinstance(text, str) and _NUMERAL.fullmatch(text) else None


def _sorted(levels: list[Any]) -> list[Any]:
    if all(isinstance(level, str) for level in levels):
        levels = sorted(levels)
        # Numerals sort as numbers, so that ids give one order as text and as integers.
        return sorted(levels, key=Decimal) if all(map(_NUMERAL.fullmatch, levels)) else levels
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=lambda level: (not is_number(level), str(level)))


def _loose(label: Any) -> Any:
    """Give the form in which labels are matched loosely.

    It ignores case, spaces and leading zeros, and whether a number or a date was stored as text.
    """
    if isinstance(label, tuple):
        return tuple(map(_loose, label))
    if isinstance(label, datetime.date | pd.Interval | pd.Period):
        label = str(label)
    if not isinstance(label, str):
        return label
    label = " ".join(unicodedata.normalize("NFC", label).split())
    if _NUMERAL.fullmatch(label):
        return _tidy(Decimal(label))
    return _EMPTY_DIGITS.sub("", label).casefold()


def variants(levels: Sequence[Any]) -> list[str]:
    """Find labels that differ from another only in case, spaces or how a number is written."""
    loose = {level: _loose(level) for level in levels if isinstance(level, str)}
    counts = Counter(loose.values())
    return [level for level, reduced in loose.items() if counts[reduced] > 1]


def combine(parts: Sequence[Labels]) -> Labels:
    """Join the labels of several columns, none missing, into tuples."""
    codes, places = crossed([(part.codes, part.count) for part in parts])
    columns = [
        [p.levels[i] for i in place.tolist()] for p, place in zip(parts, places, strict=True)
    ]
    return Labels(codes, list(zip(*columns, strict=True)) if len(parts) > 1 else columns[0])


class LabelIndex:
    """Finds labels in a list, allowing for type, case, padding and leading zeros."""

    def __init__(self, levels: Sequence[Any], title: str) -> None:
        self.levels = levels
        self.title = title
        self._exact = {level: place for place, level in enumerate(levels)}

    @cached_property
    def _near(self) -> dict[Any, list[int]]:
        """The positions of the levels, by their loose form."""
        near: dict[Any, list[int]] = {}
        for place, level in enumerate(self.levels):
            near.setdefault(_loose(level), []).append(place)
        return near

    def find(self, labels: Iterable[Any]) -> Codes:
        """Give each label's position, or -1 where it is absent."""
        return np.array([self._find(label) for label in labels], dtype=np.intp)

    def match(self, labels: Iterable[Any]) -> Codes:
        """Give the positions of distinct labels, and refuse two that match the same level."""
        labels = list(labels)
        places = self.find(labels)
        shared = (np.bincount(places + 1)[places + 1] > 1) & (places >= 0)
        if shared.any():
            raise SurveyError(
                f"The labels {listing(itertools.compress(labels, shared))} are not told apart in "
                f"{self.title}. Spell the labels alike on both sides; reading them with dtype=str "
                "keeps their zeros."
            )
        return places

    def _find(self, label: Any) -> int:
        label = tuple(map(_tidy, label)) if isinstance(label, tuple) else _tidy(label)
        if not pd.api.types.is_hashable(label):
            return -1
        if isinstance(label, tuple) and len(label) == 1 and label[0] in self._exact:
            label = label[0]  # as the index of a one-column value_counts() has it
        if label in self._exact:
            return self._exact[label]
        candidates = self._near.get(_loose(label), [-1])
        if len(candidates) > 1:
            raise SurveyError(
                f"{label!r} could be any of {listing(self.levels[c] for c in candidates)} in "
                f"{self.title}. Spell the labels alike on both sides; reading them with dtype=str "
                "keeps leading zeros."
            )
        return candidates[0]
