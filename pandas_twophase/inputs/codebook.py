"""A codebook: the labels of variables, the words for their codes, and the codes for no answer.

It comes from mappings, from pyreadstat's metadata, from a `StataReader`, or from the `attrs` that
`pandas.read_spss` leaves on a DataFrame. No file is read here.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from ..arrays import Codes, Flags
from ..errors import SurveyError, listing, plain, suggestion
from .columns import clean_text, factorize, is_number, number_written

_STATA_MISSING = 2_147_483_621  # from this code on, Stata's labels are those of ".", ".a" and so on


def _code(value: Any) -> Any:
    """Write a code one way, whether a file holds it as 7, 7.0 or "07"."""
    value = plain(clean_text(value))
    number = number_written(value)
    value = value if number is None else number
    return int(value) if isinstance(value, float) and value.is_integer() else value


@dataclass(frozen=True)
class MissingCodes:
    """The codes of one variable that mean no answer: single ones, and ranges of numbers."""

    codes: frozenset[Any] = frozenset()
    ranges: tuple[pd.Interval, ...] = ()

    @classmethod
    def read(cls, given: Any) -> MissingCodes:
        """Read a code or a list. A range is a `pd.Interval`, or pyreadstat's {"lo": , "hi": }."""
        is_several = pd.api.types.is_list_like(given) and not isinstance(given, Mapping)
        codes: set[Any] = set()
        ranges = []
        for each in given if is_several else [given]:
            if isinstance(each, Mapping) and set(each) == {"lo", "hi"}:
                low, high = each["lo"], each["hi"]
                if low == high:
                    each = low
                elif is_number(low) and is_number(high) and low < high:
                    each = pd.Interval(low, high, "both")
            if isinstance(each, pd.Interval):
                ranges.append(each)
            elif isinstance(each, range):
                codes.update(each)
            elif pd.api.types.is_scalar(each):
                codes.add(_code(each))
            else:
                raise SurveyError(
                    f"missing= cannot use {each!r}. List single codes, and write a range from its "
                    "low end to its high end, as in [-9, {'lo': 997, 'hi': 999}]."
                )
        return cls(frozenset(codes), tuple(ranges))

    def __or__(self, other: MissingCodes) -> MissingCodes:
        return MissingCodes(self.codes | other.codes, (*self.ranges, *other.ranges))

    def among(self, codes: Any) -> Flags:
        """Mark the missing ones in an array of codes."""
        codes = pd.Index(codes)
        found = codes.isin(list(self.codes))
        if not self.ranges:
            return found
        numbers = np.asarray(pd.to_numeric(codes, errors="coerce"), dtype=float)
        for each in self.ranges:
            above = numbers >= each.left if each.closed_left else numbers > each.left
            below = numbers <= each.right if each.closed_right else numbers < each.right
            found = found | (above & below)
        return found


@dataclass(frozen=True)
class CodesInUse:
    """Which kinds of code a column holds."""

    missing: bool = False
    labelled: bool = False
    unlabelled: bool = False
    words: bool = False  # a reader has already put words in the place of some codes

    def __or__(self, other: CodesInUse) -> CodesInUse:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return CodesInUse(*(one or another for one, another in pairs))

    @property
    def is_categorical(self) -> bool:
        return self.labelled and not self.unlabelled


@dataclass(frozen=True)
class Coding:
    """What a codebook says of one variable's values."""

    words: Mapping[Any, Any] = field(default_factory=dict)  # of each code
    missing: MissingCodes = MissingCodes()
    former: Mapping[Any, Any] = field(default_factory=dict)  # the code of each word since replaced

    def then(self, later: Coding) -> Coding:
        former = {**self.former, **{word: code for code, word in self.words.items()}}
        return Coding({**self.words, **later.words}, self.missing | later.missing, former)

    def answers(self) -> dict[Any, Any]:
        """Give the words of the codes that are answers, in the order of the codes."""
        codes = sorted(self.words, key=lambda code: (not is_number(code), code))
        is_missing = self.missing.among(pd.Index(codes, dtype=object))
        return {c: self.words[c] for c, gone in zip(codes, is_missing, strict=True) if not gone}

    def _read(self, column: pd.Series) -> tuple[Codes, pd.Index, Flags, bool]:
        """Give each row's place among the distinct codes, those codes, and which are missing.

        The last answer is whether a reader applied the labels. Words go back to their codes.
        """
        places, distinct = factorize(column, f"Column {column.name!r}")
        if distinct.dtype.kind in "iuf":  # an amount may have a million distinct values
            codes = pd.Index(np.asarray(distinct))
            return places, codes, self.missing.among(codes), False
        of_words = {**self.former, **{word: code for code, word in self.words.items()}}
        # In a categorical, a word such as "1" is the word, and not the code that it looks like.
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        values = [clean_text(each) for each in distinct.tolist()]
        is_word = [v in of_words and (is_categorical or _code(v) not in self.words) for v in values]
        found = [of_words[v] if word else _code(v) for v, word in zip(values, is_word, strict=True)]
        codes = pd.Index(found, dtype=object)
        is_missing = self.missing.among(codes) | self.missing.among(pd.Index(values, dtype=object))
        # A reader makes a categorical even of an amount whose only labels are for missing codes.
        is_amount = is_categorical and bool(self.words) and self._names_none(column.cat.categories)
        # Stata and SAS write missing text as blanks.
        return places, codes, is_missing | (codes == ""), any(is_word) or is_amount

    def _names_none(self, categories: pd.Index) -> bool:
        """Tell whether some categories are all numbers that have no word."""
        return categories.dtype.kind in "iuf" and not categories.isin(list(self.words)).any()

    def in_use(self, column: pd.Series) -> CodesInUse:
        if column.dtype.kind == "b":  # it stays a binary variable, whose words only tables use
            return CodesInUse()
        _, codes, is_missing, has_words = self._read(column)
        has_word = codes[~is_missing].isin(list(self.words))
        is_declared = is_missing & (codes != "")
        return CodesInUse(
            bool(is_declared.any()), bool(has_word.any()), not has_word.all(), has_words
        )

    def apply(self, column: pd.Series, used: CodesInUse) -> pd.Series:
        """Make missing codes missing. A column whose codes all have words becomes a categorical."""
        places, codes, is_missing, _ = self._read(column)
        if used.is_categorical:
            answers = self.answers()
            categories = pd.Index(list(dict.fromkeys(answers.values())))
            ranks = categories.get_indexer([answers.get(code) for code in codes])
            ranks = np.append(np.where(is_missing, -1, ranks), -1)[places]
            values = pd.Categorical.from_codes(ranks, categories, ordered=True)
            return pd.Series(values, column.index, name=column.name)
        if used.words and all(map(is_number, codes[~is_missing])):  # a partly labelled amount
            numbers = np.append(np.where(is_missing, np.nan, codes), np.nan).astype(float)
            return pd.Series(numbers[places], column.index, name=column.name)
        if column.dtype.kind in "iu" and isinstance(column.dtype, np.dtype):
            column = column.astype(float)  # whether or not these very rows have a missing code
        return column.mask(np.append(is_missing, False)[places]).infer_objects()

    def codes_of(self, column: pd.Series) -> dict[Any, Any] | None:
        """Give the code of each word of a categorical that `apply` made. Other columns get None."""
        answers = self.answers()
        codes = {word: code for code, word in answers.items()}
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        if not is_categorical or not set(column.cat.categories) <= set(codes):
            return None
        if len(codes) < len(answers) or not all(map(is_number, answers)):
            raise SurveyError(
                f"The words of {column.name!r} do not each have one number for their code, so it "
                "has no mean or median. Use assign() to give it the numbers that you mean."
            )
        return codes


@dataclass(frozen=True, eq=False)
class Codebook:
    labels: Mapping[Any, Any] = field(default_factory=dict)  # of the variables
    codings: Mapping[Any, Coding] = field(default_factory=dict)
    is_applied: bool = False  # it was given to label(), and does not merely ride on the DataFrame

    @classmethod
    def of_metadata(cls, found: Mapping[str, Any]) -> Codebook:
        """Read pyreadstat's fields, which are also the `attrs` that `pandas.read_spss` leaves."""
        missing = {
            **(found.get("missing_ranges") or {}),
            **(found.get("missing_user_values") or {}),
        }
        labels, values = found.get("column_names_to_labels"), found.get("variable_value_labels")
        return cls._of(labels or {}, values or {}, missing)

    @classmethod
    def _of(cls, labels: Any, values: Any, missing: Any) -> Codebook:
        codings = {}
        for name in dict.fromkeys([*values, *missing]):
            words = {_code(code): clean_text(word) for code, word in values.get(name, {}).items()}
            words = {code: word for code, word in words.items() if word not in (None, "")}
            codings[name] = Coding(words, MissingCodes.read(missing.get(name, [])))
        return cls({name: text for name, text in labels.items() if text and text == text}, codings)

    @classmethod
    def _of_stata(cls, reader: StataReader) -> Codebook:
        labels, sets = reader.variable_labels(), reader.value_labels()
        # Variables share sets of labels, and pandas has no public way to say which uses which.
        values = {
            name: {code: word for code, word in sets[own].items() if code < _STATA_MISSING}
            for name, own in zip(labels, reader._lbllist, strict=True)
            if own in sets
        }
        return cls._of(labels, values, {})

    def given(
        self, labels: Any, values: Any, missing: Any, *, columns: pd.Index, own: Collection[Any]
    ) -> Codebook:
        """Add the arguments of `label`. The design is built on its `own` columns."""
        book = self
        if isinstance(labels, StataReader):
            book, labels = book.then(self._of_stata(labels)), None
        elif hasattr(labels, "variable_value_labels"):
            book, labels = book.then(self.of_metadata(vars(labels))), None
        elif isinstance(labels, Mapping) and "variable_value_labels" in labels:
            book, labels = book.then(self.of_metadata(labels)), None
        elif self.is_empty and all(each is None for each in (labels, values, missing)):
            raise SurveyError(
                "label() found no labels on this DataFrame. pandas.read_spss leaves them in attrs, "
                "which merge and concat may drop. Pass pyreadstat's metadata, a StataReader, or "
                "labels=, values= and missing=."
            )
        is_one_range = isinstance(missing, Mapping) and set(missing) == {"lo", "hi"}
        if missing is not None and (is_one_range or not isinstance(missing, Mapping)):
            listed = list(missing) if isinstance(missing, Iterable) and not is_one_range else None
            codes = missing if listed is None or isinstance(missing, str) else listed
            missing = {name: codes for name in columns if name not in own}
        # A question's label may stand for its tick boxes, as that of news does for news_online.
        stems = {str(name).partition("_")[0] for name in columns}
        labels = _by_column("labels", labels, "{'bmi': 'Body mass index'}", [*columns, *stems])
        values = _by_column("values", values, "{'sex': {1: 'Male', 2: 'Female'}}", columns)
        missing = _by_column("missing", missing, "{'income': [-9, -8]}", columns)
        if wrong := [name for name, each in labels.items() if isinstance(each, Mapping)]:
            raise SurveyError(
                f"labels= takes one text for each variable, and has a mapping for {listing(wrong)}."
                " Pass the words for codes in values=."
            )
        if wrong := [n for n, each in values.items() if not isinstance(each, Mapping | pd.Series)]:
            raise SurveyError(
                f"values= must map the codes of {listing(wrong)} to words, as in {{1: 'Male'}}."
            )
        book = book.then(self._of(labels, values, missing))
        codings = {name: each for name, each in book.codings.items() if name in columns}
        return Codebook(book.labels, codings, is_applied=True)

    def changes(
        self,
        used: Mapping[Any, CodesInUse],
        *,
        own: Collection[Any],
        keeps_codes: Callable[[Any], bool],
    ) -> dict[Any, CodesInUse]:
        """Choose the columns that the codebook changes. The design is built on its `own`."""
        if fixed := [name for name, each in used.items() if each.missing and name in own]:
            raise SurveyError(
                f"The design is built on {listing(fixed)}, so its codes cannot be made missing. "
                "Mend or drop those rows in the DataFrame, and declare the design again."
            )
        found = {}
        for name, each in used.items():
            answers = self.codings[name].answers()
            would_merge = name in own and len(set(answers.values())) < len(answers)
            gains_words = each.is_categorical or (each.words and name not in own)
            if each.missing or (gains_words and not (would_merge or keeps_codes(name))):
                found[name] = each
        return found

    @property
    def is_empty(self) -> bool:
        return not (self.labels or self.codings)

    def then(self, later: Codebook) -> Codebook:
        """Add another codebook, whose words come first."""
        codings = {n: self.codings.get(n, Coding()).then(each) for n, each in later.codings.items()}
        return Codebook({**self.labels, **later.labels}, {**self.codings, **codings})

    def without(self, names: Collection[Any]) -> Codebook:
        """Forget the codes of columns that were given new values. Their labels stay."""
        return replace(self, codings={n: c for n, c in self.codings.items() if n not in names})


def _by_column(argument: str, given: Any, example: str, known: Collection[Any]) -> dict[Any, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        other = " Or pass pyreadstat's metadata, or a StataReader." * (argument == "labels")
        raise SurveyError(f"{argument}= must be a mapping, as in {example}.{other}")
    if unknown := [name for name in given.keys() if name not in known]:  # noqa: SIM118
        raise SurveyError(
            f"{argument}= names {listing(unknown)}, and the sample has no such column."
            f"{suggestion(unknown[0], known)} Correct the name, or leave it out."
        )
    return dict(given.items())
