"""Domains: the groups of rows that `by=`, `where=` and `query` pick out.

A `Key` is one grouping variable of `by=`. `Domains` holds the combinations of the keys, among the
rows that pass every condition.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Codes, Flags, Floats, cross, crossed, one_row_of_each, per_group
from ..errors import SurveyError, listing
from ..resources import Latest, reserve
from .columns import LabelIndex, Labels
from .conditions import Condition
from .row_values import aligned, columns_read, is_column_of_values
from .table import Table, as_list, is_expression

_ARRAYS = pd.Series | pd.Index | np.ndarray | pd.api.extensions.ExtensionArray


@dataclass(eq=False)
class GroupLevels:
    """The levels of one column of a result's groups."""

    name: Any
    levels: list[Any]  # in their order. None, if it is there, is last and stands for no label.
    shown: pd.Series  # the same levels as a result shows them

    @property
    def count(self) -> int:
        return len(self.levels)


class Key(GroupLevels):
    """One grouping variable of `by=`: a column, or values that are computed for the call.

    In `labels`, the rows with a missing value make a last group of their own. In `known`, those
    rows have the code -1.
    """

    def __init__(self, name: Any, table: Table, declared: bool = True) -> None:
        self.name, self._table = name, table
        self.declared = declared  # whether the key is one of the data's own columns
        self.known = table.labels(name, category_order=True)
        self.labels = with_missing_level(self.known)
        self.levels = self.labels.levels

    @cached_property
    def shown(self) -> pd.Series:
        """Each level as a result shows it: in the column's type, with text decoded and trimmed."""
        rows = one_row_of_each(self.labels.codes, self.labels.count)
        examples = self._table.take(rows).column(self.name)
        if isinstance(examples.dtype, pd.CategoricalDtype) or examples.dtype.kind not in "OU":
            return examples.reset_index(drop=True)
        pairs = zip(examples, self.labels.levels, strict=True)
        shown = [level if isinstance(value, str | bytes) else value for value, level in pairs]
        return pd.Series(shown, dtype=examples.dtype)


def with_missing_level(labels: Labels) -> Labels:
    """Make the rows without a label a last group of their own, so that none is dropped."""
    if labels.codes.min(initial=0) >= 0:
        return labels
    return Labels(np.where(labels.codes < 0, labels.count, labels.codes), [*labels.levels, None])


def read_keys(table: Table, by: Any) -> list[Key]:
    """Read `by=`, which takes names, arrays, functions, or a dict that names each of its keys."""
    if isinstance(by, Mapping):
        keys = [_computed_key(table, value, name) for name, value in by.items()]
    else:
        listed = [by] if _is_computed(by, table) or by in table else as_list(by)
        keys = [
            _computed_key(table, each, None, place)
            if _is_computed(each, table)
            else Key(each, table)
            for place, each in enumerate(listed)
        ]
    names = [key.name for key in keys]
    if len(set(names)) < len(names):
        raise SurveyError(
            f"by= repeats a name: {listing(names)}. Give by= a dict, with a name of your own for "
            "each key."
        )
    return keys


def _is_computed(by: Any, table: Table) -> bool:
    """Tell whether an item of `by=` gives values for the rows, rather than names of columns."""
    if isinstance(by, pd.Index | np.ndarray):  # a few names, or else a value for each row
        return len(by) == len(table.data) and not all(each in table for each in by)
    return isinstance(by, _ARRAYS) or callable(by) or is_expression(by)


def _computed_key(table: Table, by: Any, name: Any, place: int = 0) -> Key:
    """Make a key from values, a function or an expression. `place` numbers an unnamed key."""
    if not _is_computed(by, table):
        values = table.column(by)
    else:
        found = table.evaluate(by) if callable(by) or is_expression(by) else by
        if not is_column_of_values(found):
            raise SurveyError(
                f"by= must give one label for each row of the {table.role}. A function is given "
                "the whole DataFrame, as in by=lambda d: d['age'] // 10."
            )
        values = aligned(found, table, "by=")
    if name is None and is_expression(by):
        name = next(iter(columns_read(by, table)), None)
    elif name is None:
        name = values.name
    if name is None:
        name = f"key_{place}" if place else "key"
    if name in table and table.column(name).equals(values):
        return Key(name, table)
    return Key(name, Table(values.to_frame(name), table.role), declared=False)


@dataclass(frozen=True, eq=False)
class DomainRows:
    """The rows that enter some domains' estimates, with their weights."""

    codes: Codes  # each row's domain, or `count` outside them all
    count: int
    weights: Floats
    # Whether the weighted influence values add up to zero in each domain, as a mean's do.
    centered: bool = True
    sizes: Floats | None = None  # each row's denominator, unless that is 1

    @cached_property
    def parts(self) -> Floats:
        """Each row's contribution to its domain's denominator: its weight times its size."""
        return self.weights if self.sizes is None else self.weights * self.sizes

    @property
    def is_everything(self) -> bool:
        """Tell whether one domain holds all the rows."""
        return self.count == 1 and not self.codes.any()

    def without(self, left_out: Flags) -> DomainRows:
        return replace(self, codes=np.where(left_out, self.count, self.codes))


@dataclass(frozen=True, eq=False)
class Domains:
    """A partition of the rows. The code `count` marks a row that is in no domain."""

    codes: Codes
    count: int
    ranks: dict[Key, Codes] = field(default_factory=dict)  # each domain's level of each key
    conditions: tuple[Condition, ...] = ()
    stands_for: Codes | None = None  # the number of sample rows that each row represents

    @cached_property
    def bins(self) -> int:
        """The number of codes in use: the domains, and one more if some rows are outside."""
        return max(int(self.codes.max(initial=0)) + 1, self.count)

    @cached_property
    def sizes(self) -> Codes:
        """The number of sample rows in each domain."""
        if self.stands_for is not None:
            return np.bincount(self.codes, self.stands_for, self.count + 1)[:-1].astype(np.intp)
        if self.count == 1:
            return np.array([len(self.codes) - np.count_nonzero(self.codes)])
        return np.bincount(self.codes, minlength=self.count + 1)[:-1]

    @property
    def sample_size(self) -> int:
        """The number of rows in the whole sample, in a domain or not."""
        return len(self.codes) if self.stands_for is None else int(self.stands_for.sum())

    @cached_property
    def _rows(self) -> dict[bool, DomainRows]:
        return {}

    def rows(self, weights: Floats, centered: bool = True) -> DomainRows:
        """Give the domains' rows with their weights.

        All the estimates of a call get the same object, so that its PSUs are examined only once.
        """
        known = self._rows.get(centered)
        if known is None or known.weights is not weights:
            known = self._rows[centered] = DomainRows(self.codes, self.count, weights, centered)
        return known

    @cached_property
    def _latest_without(self) -> Latest[Domains]:
        return Latest()

    def without(self, missing: Flags | None) -> Domains:
        """Move the rows that lack a value out of their domains.

        The statistics of one column get the same object, so that its PSUs are examined once.
        """
        if missing is None:
            return self
        return self._latest_without.of(lambda: self.narrowed(~missing), missing)

    @cached_property
    def labels(self) -> dict[Any, pd.Series]:
        """The `by` columns of a result, with one row for each domain."""
        return {
            key.name: key.shown.take(rank).reset_index(drop=True)
            for key, rank in self.ranks.items()
        }

    @cached_property
    def levels(self) -> list[tuple[Any, ...]]:
        """Each domain's levels of the keys, as a tuple."""
        columns = [
            [key.labels.levels[each] for each in rank.tolist()] for key, rank in self.ranks.items()
        ]
        return list(zip(*columns, strict=True)) if columns else [()]

    @property
    def by(self) -> list[Any]:
        return [key.name for key in self.ranks]

    def only(self, chosen: Codes) -> Domains:
        """Keep some of the domains."""
        place = per_group(np.arange(len(chosen)), chosen, self.count + 1, len(chosen))
        ranks = {key: rank[chosen] for key, rank in self.ranks.items()}
        return replace(self, codes=place[self.codes], count=len(chosen), ranks=ranks)

    def narrowed(self, mask: Flags) -> Domains:
        """Keep the same domains, but only some of their rows."""
        if mask.all():
            return self
        conditions = (*self.conditions, Condition(mask, None))
        return replace(self, codes=np.where(mask, self.codes, self.count), conditions=conditions)

    def times(self, key: Key) -> Domains:
        """Split each domain by every level of a key, including levels that the domain lacks.

        Rows in which the key is missing are then in no domain.
        """
        levels, count = key.known.count, self.count * key.known.count
        reserve(f"Every combination with {key.name!r}", count, 40, "Merge its levels, or use by=.")
        codes = np.full(len(self.codes), count)
        if len(key.known.codes) == len(codes):
            inside = (self.codes < self.count) & (key.known.codes >= 0)
            codes = np.where(inside, self.codes * levels + key.known.codes, count)
        ranks = {each: np.repeat(rank, levels) for each, rank in self.ranks.items()}
        ranks[key] = np.tile(np.arange(levels), self.count)
        return replace(self, codes=codes, count=count, ranks=ranks)

    def baselines(self, versus: Any) -> tuple[Codes, Codes]:
        """List the domains that are compared with the level `versus`, and each one's baseline.

        A mapping names the level of some `by` columns, which is then the baseline within each
        combination of the others. Where a combination lacks it, the baseline is -1.
        """
        names = self.by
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
        named_levels = [tuple(level[place] for place in named) for level in self.levels]
        distinct = list(dict.fromkeys(named_levels))
        reference = LabelIndex(distinct, "by=").find([tuple(versus.values())])[0]
        if reference < 0:
            shown = tuple(versus.values()) if len(named) > 1 else next(iter(versus.values()))
            raise SurveyError(
                f"versus={shown!r} is not a level of {listing(versus)} in this domain. Choose from "
                f"{listing((each if len(each) > 1 else each[0] for each in distinct), most=10)}."
            )
        other_levels = [
            tuple(v for place, v in enumerate(level) if place not in named) for level in self.levels
        ]
        baseline = {
            other_levels[d]: d for d in range(self.count) if named_levels[d] == distinct[reference]
        }
        compared = [d for d in range(self.count) if named_levels[d] != distinct[reference]]
        return np.array(compared, np.intp), np.array(
            [baseline.get(other_levels[d], -1) for d in compared], np.intp
        )

    def name(self, chosen: Any) -> str:
        """Name some domains, by position or mask, for a message."""
        if not self.ranks:
            return "the domain" if self.conditions else "the whole sample"
        levels = [level if len(level) > 1 else level[0] for level in self.levels]
        return "domain " + Labels(self.codes, levels).names(chosen)


def domains_of(keys: Sequence[Key], conditions: tuple[Condition, ...], rows: int) -> Domains:
    """Find the combinations of the keys that occur among the rows that pass every condition."""
    inside = np.logical_and.reduce([c.mask for c in conditions]) if conditions else None
    if not keys:
        codes = np.zeros(rows, dtype=np.intp) if inside is None else (~inside).astype(np.intp)
        return Domains(codes, 1, conditions=conditions)
    codes, ranks = crossed([(key.labels.codes, key.labels.count) for key in keys])
    if inside is not None:
        codes, outside, kept = cross((~inside).astype(np.intp), 2, codes, len(ranks[0]))
        ranks = [rank[kept[outside == 0]] for rank in ranks]
        codes = np.minimum(codes, len(ranks[0]))
    codes = np.require(codes, requirements="W")  # NumPy copies a read-only index at each use
    return Domains(codes, len(ranks[0]), dict(zip(keys, ranks, strict=True)), conditions)


def read_domains(table: Table, by: Any, conditions: tuple[Condition, ...]) -> Domains:
    return domains_of(read_keys(table, by), conditions, len(table))


def without_empty_rows(amounts: Mapping[Any, Any] | pd.Series) -> list[tuple[Any, Any]]:
    """List the labels and amounts, without a spreadsheet's empty rows, which have neither."""
    return [
        (label, amount)
        for label, amount in amounts.items()
        if pd.isna(amount) is not True or not all(pd.isna(each) is True for each in as_list(label))
    ]
