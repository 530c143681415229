"""Domains: the groups of rows that `by=`, `where=` and `query` pick out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Codes, Flags, cross, per_group
from ..errors import SurveyError, listing
from .conditions import Condition
from .labels import LabelIndex, Labels, combine
from .table import Table, as_list


@dataclass(frozen=True, eq=False)
class Domains:
    """A partition of the rows. The code `count` marks a row that is in no domain."""

    codes: Codes
    count: int
    labels: dict[Any, pd.Series] = field(default_factory=dict)
    levels: list[tuple[Any, ...]] = field(default_factory=lambda: [()])
    conditions: tuple[Condition, ...] = ()

    @cached_property
    def bins(self) -> int:
        """The number of codes in use: the domains, and one more if some rows are outside."""
        return max(int(self.codes.max(initial=0)) + 1, self.count)

    def without(self, missing: Flags | None) -> Codes:
        """Move the rows that lack a value out of their domains."""
        return self.codes if missing is None else np.where(missing, self.count, self.codes)

    def only(self, chosen: Codes) -> Domains:
        """Keep some of the domains."""
        place = per_group(np.arange(len(chosen)), chosen, self.count + 1, len(chosen))
        labels = {
            name: each.take(chosen).reset_index(drop=True) for name, each in self.labels.items()
        }
        levels = [self.levels[each] for each in chosen]
        return Domains(place[self.codes], len(chosen), labels, levels, self.conditions)

    def baselines(self, versus: Any) -> tuple[Codes, Codes]:
        """List the domains that are compared with the level `versus`, and each one's baseline.

        A mapping names the level of some `by` columns, which is then the baseline within each
        combination of the others. Where a combination lacks it, the baseline is -1.
        """
        names = list(self.labels)
        if not names:
            raise SurveyError("versus= names a level of by=. Add by=, or leave versus= out.")
        if not isinstance(versus, Mapping):
            wanted = as_list(versus)
            if len(wanted) != len(names):
                raise SurveyError(
                    f"versus={versus!r} is not a level of {listing(names)} together. Give one "
                    "value for each, or compare within groups, as in "
                    f"versus={{{names[-1]!r}: ...}}."
                )
            versus = dict(zip(names, wanted, strict=True))
        if not versus or any(name not in names for name in versus):
            raise SurveyError(
                f"versus={versus!r} must name some of the by= columns, {listing(names)}."
            )
        named = [names.index(name) for name in versus]
        own = [tuple(level[place] for place in named) for level in self.levels]
        distinct = list(dict.fromkeys(own))
        found = LabelIndex(distinct, "by=").find([tuple(versus.values())])[0]
        if found < 0:
            shown = tuple(versus.values()) if len(named) > 1 else next(iter(versus.values()))
            raise SurveyError(
                f"versus={shown!r} is not a level of {listing(versus)} in this domain. Choose from "
                f"{listing((each if len(each) > 1 else each[0] for each in distinct), most=10)}."
            )
        others = [
            tuple(v for place, v in enumerate(level) if place not in named) for level in self.levels
        ]
        baseline = {others[d]: d for d in range(self.count) if own[d] == distinct[found]}
        compared = [d for d in range(self.count) if own[d] != distinct[found]]
        return np.array(compared, np.intp), np.array(
            [baseline.get(others[d], -1) for d in compared], np.intp
        )

    def name(self, chosen: Any) -> str:
        """Name some domains, by position or mask, for a message."""
        if not self.labels:
            return "the domain" if self.conditions else "the whole sample"
        levels = [level if len(level) > 1 else level[0] for level in self.levels]
        return "domain " + Labels(self.codes, levels).names(chosen)


def read_domains(table: Table, by: Any, conditions: tuple[Condition, ...]) -> Domains:
    """Find the combinations of `by` that occur among the rows that pass every condition."""
    names = table.names(by)
    inside = np.logical_and.reduce([c.mask for c in conditions]) if conditions else None
    if not names:
        codes = np.zeros(len(table), dtype=np.intp) if inside is None else (~inside).astype(np.intp)
        return Domains(codes, 1, conditions=conditions)
    parts = [with_missing_level(table.labels(name, category_order=True)) for name in names]
    if len(set(names)) < len(names):
        raise SurveyError(f"by= repeats a column: {listing(names)}. Name each once.")
    key = combine(parts)
    codes, levels = key.codes, [level if len(names) > 1 else (level,) for level in key.levels]
    if inside is not None:
        codes, outside, kept = cross((~inside).astype(np.intp), 2, codes, key.count)
        levels = [levels[place] for place in kept[outside == 0]]
        codes = np.minimum(codes, len(levels))
    codes = np.require(codes, requirements="W")  # NumPy copies a read-only index at each use
    examples = table.take(_examples(codes, len(levels)))
    labels = {
        name: _as_declared(examples.column(name), [level[place] for level in levels])
        for place, name in enumerate(names)
    }
    return Domains(codes, len(levels), labels, levels, conditions)


def with_missing_level(labels: Labels) -> Labels:
    """Make the rows without a label a last group of their own, so that none is dropped."""
    if labels.codes.min(initial=0) >= 0:
        return labels
    return Labels(np.where(labels.codes < 0, labels.count, labels.codes), [*labels.levels, None])


def _examples(codes: Codes, count: int) -> Codes:
    """Find one row of each domain. The first rows of a large file usually hold them all."""
    for head in (codes[:20_000], codes):
        found = per_group(np.arange(len(head)), head, count + 1, -1)[:count]
        if found.min(initial=0) >= 0:
            break
    return found


def _as_declared(examples: pd.Series, levels: list[Any]) -> pd.Series:
    """Keep a column's type, but show text as it was read: decoded and trimmed."""
    if isinstance(examples.dtype, pd.CategoricalDtype) or examples.dtype.kind not in "OU":
        return examples.reset_index(drop=True)
    pairs = zip(examples, levels, strict=True)
    shown = [level if isinstance(value, str | bytes) else value for value, level in pairs]
    return pd.Series(shown, dtype=examples.dtype)
