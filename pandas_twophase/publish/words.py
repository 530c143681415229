"""The words of a table or a plot: the codebook's, the user's own, and a model's terms."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..errors import SurveyError
from ..results import LABELS, VALUE_LABELS, as_text

_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_TOKENS = re.compile(rf"{_QUOTED}|[][():]")
_LEVEL = re.compile(r"\[(T\.)?(.*?)\](?=:|$)", re.DOTALL)
# A column as patsy spells it, bare or in Q(), and perhaps inside C() with further arguments.
_COLUMN = re.compile(rf"(C\()?(?:(\w+)|Q\(({_QUOTED})\))(?(1)(?:,.*)?\))", re.DOTALL)
_BINARY_CODES = {"False": "0", "True": "1"}  # as a labelled file holds them


class Words:
    """Looks labels up by their text, since a result keeps levels of mixed types as text."""

    def __init__(self, labels: Any = None, result: pd.DataFrame | None = None) -> None:
        """The user's `labels` come before those of the codebook, which the `result` carries."""
        if labels is not None and not isinstance(labels, Mapping | pd.Series):
            raise SurveyError(
                "labels= must map names to their words, as in {'bmi': 'Body mass index', 'sex': "
                "{1: 'Male', 2: 'Female'}}."
            )
        attrs = {} if result is None else result.attrs
        self._own = _by_text({} if labels is None else labels)
        self._codebook = _by_text(attrs.get(LABELS, {})) | _by_text(attrs.get(VALUE_LABELS, {}))
        self.has_codebook = bool(self._codebook)

    def _word(self, *path: Any) -> Any:
        key = tuple(map(as_text, path))
        return self._own.get(key, self._codebook.get(key))

    def name(self, name: Any) -> Any:
        """Give the word for a column, a variable or a term."""
        return _joined(self._word(name), name)

    def heading(self, text: Any) -> Any:
        """Give the word for one of our own headings, which a variable's label must not replace."""
        return _joined(self._own.get((as_text(text),)), text)

    def level(self, column: Any, level: Any) -> Any:
        """Give a level's word in its own column, or else the user's word for it in any column."""
        word = self._word(column, level)
        if word is None and as_text(level) in _BINARY_CODES:
            word = self._codebook.get((as_text(column), _BINARY_CODES[as_text(level)]))
        return self.heading(level) if word is None else word

    def question(self, box: Any) -> tuple[Any, Any] | None:
        """Give the question and the answer of a tick box, if its label is such a pair."""
        word = self._word(box)
        return (word[0], word[1]) if isinstance(word, tuple | list) and len(word) == 2 else None

    def term(self, term: str, baselines: Mapping[str, str], times: str = " × ") -> str:
        """Write ``C(race)[T.Black]`` as "race: Black", with "vs White" where that is known."""
        if self._word(term) is not None:
            return str(self.name(term))
        texts = []
        for factor in factors(term):
            text = str(self.name(factor.column))
            if factor.level is not None:
                text += f": {self.level(factor.column, factor.level)}"
            if factor.has_baseline and factor.code in baselines:
                text += f" vs {self.level(factor.column, level_of(baselines[factor.code]))}"
            texts.append(text + factor.basis)
        return times.join(texts)


def _by_text(labels: Any) -> dict[tuple[str, ...], Any]:
    """Key each word by its name, or by its column and its level."""
    words: dict[tuple[str, ...], Any] = {}
    for key, word in labels.items():
        path = tuple(map(as_text, key if isinstance(key, tuple) else [key]))
        if isinstance(word, Mapping):
            words.update({(*path, as_text(level)): each for level, each in word.items()})
        else:
            words[path] = word
    return words


def _joined(word: Any, otherwise: Any) -> Any:
    if word is None:
        return otherwise
    return ": ".join(map(str, word)) if isinstance(word, tuple | list) else word


@dataclass(frozen=True)
class TermFactor:
    """One factor of a model's term. An interaction has several."""

    code: str  # as the formula spells it
    column: str
    level: str | None = None  # of a categorical variable
    has_baseline: bool = False  # the level is compared with a reference level
    basis: str = ""  # the number of a spline's column, such as "[2]"


def factors(term: str) -> list[TermFactor]:
    found = []
    for code, brackets in _split(term):
        spelt = _COLUMN.fullmatch(code)
        column = (spelt[2] or spelt[3][1:-1]) if spelt else re.sub(r"^I\((.*)\)$", r"\1", code)
        if brackets is None:
            found.append(TermFactor(code, column))
        elif spelt or brackets[1]:
            found.append(TermFactor(code, column, level_of(brackets[2]), bool(brackets[1])))
        else:
            found.append(TermFactor(code, code, basis=brackets[0]))
    return found


def level_of(text: str) -> str:
    """Codes that were read as floats, because some are missing, are still 1 and 2."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", text)


def _split(term: str) -> Iterator[tuple[str, re.Match[str] | None]]:
    """Split one of patsy's column names into each factor's code and its level in brackets.

    Code has balanced brackets, but a level such as "(0, 5]" need not.
    """
    start = place = depth = 0
    while token := _TOKENS.search(term, place):
        place = token.end()
        level = _LEVEL.match(term, token.start()) if not depth else None
        if level or (token[0] == ":" and not depth):
            yield term[start : token.start()], level
            start = place = level.end() + 1 if level else place
        else:
            depth += (token[0] in ("(", "[")) - (token[0] in (")", "]"))
    if start < len(term):
        yield term[start:], None
