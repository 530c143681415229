"""`summary`: many columns in one table, for the whole sample and across groups."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd

from ..aliases import ProportionInterval, SummaryStatistic
from ..arrays import Floats
from ..errors import SurveyError, choice, collect_warnings, listing, true_or_false, warn
from ..inputs.columns import Labels
from ..inputs.domains import Domains, Key
from ..inputs.formula import term_for
from ..inputs.table import Table
from ..models.regression import fit_model
from ..resources import tracked, waiting
from ..results import (
    ALL,
    BASES,
    COUNTS,
    NEWER,
    NUMBERS,
    RepeatedLabels,
    ResultRows,
    as_text,
    one_kind,
    result_table,
    with_words,
)
from ..statistics.outcomes import Outcome
from ..statistics.proportions import Proportion
from ..statistics.statistic import Statistic
from ..variance.estimate import result_rows
from ..variance.estimator import InferenceOptions
from .analyses import Analyser, DomainChoice, DomainReader, Estimation, Testing
from .crosstabs import IndependenceTest
from .ranks import RankTest
from .requests import Request
from .table_one import (
    as_row_percentages,
    bases_of,
    check_pairs,
    marks,
    of_all_pairs,
    smd_of_means,
    smd_of_shares,
)
from .variable_kinds import Kind, VariableKinds, read_kinds
from .wald import WaldTest

QUARTILES = [0.25, 0.5, 0.75]
_TICK_BOX = (
    "since a blank counts as missing. If it is a tick box, assign it as True and False, as with "
    ".notna()."
)
_FIRST = (
    *("across", "group", "variable", "statistic", "method", *NUMBERS),
    *("level", "q", "missing", "p_value", "above"),
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Summary:
    """The arguments of `summary`."""

    columns: Any
    across: Any
    where: Any
    compare: bool
    interval: str
    options: InferenceOptions
    normalize: Any = "columns"

    @property
    def statistics(self) -> Mapping[Any, str]:
        """The statistic of each column, where the user named those."""
        return self.columns if isinstance(self.columns, Mapping) else {}


# Gives the weight of a single row, from a table and its weights. On Dask those are of stand-ins.
OwnWeights = Callable[[Table, Floats], Floats]


class SummaryColumn:
    """One column of a summary. It is read and sorted once in each sample, for all its groupings."""

    def __init__(self, name: Any, kind: Kind) -> None:
        self.name, self.kind = name, kind
        self._keys: dict[Table, Key] = {}
        self._outcomes: dict[Table, Outcome] = {}

    def key(self, table: Table) -> Key:
        if table not in self._keys:
            key = self._keys[table] = Key(self.name, table)
            is_ticked = key.known.count == 1 and key.known.levels != [False]
            if self.kind != "numeric" and is_ticked and key.known.codes.min() < 0:
                warn(f"One label and blanks make a share of 100%, {_TICK_BOX}")
        return self._keys[table]

    def amount(self, statistic: str, **options: Any) -> Request:
        """Ask for a statistic of a numeric variable."""

        def build(table: Table, weights: Floats, domains: Domains) -> Statistic:
            # Each statistic reads Dask's stand-ins, or imputed values, in its own way.
            column = self.name
            if table.condensed is None and self.name not in table.imputed_columns:
                if table not in self._outcomes:
                    self._outcomes[table] = Outcome.read(table, self.name)
                column = self._outcomes[table]
            return Request.of(statistic, [column], **options).build(table, weights, domains)

        return replace(Request.of(statistic, [self.name], **options), build=build)

    def shares(self, interval: str) -> Request:
        """Ask for the share of each level. A binary variable has a True even if no row is."""

        def build(table: Table, weights: Floats, domains: Domains) -> Statistic:
            labels = self.key(table).known
            if self.kind == "binary" and labels.levels == [False]:
                labels = Labels(labels.codes, [False, True])
            return Proportion(
                weights, domains, [(self.name, [self.name], labels)], interval=interval
            )

        return Request(build)


@dataclass(frozen=True, eq=False)
class _TestOfColumn(IndependenceTest):
    """`chisq` of a summary's column against a grouping, with the labels that have been read."""

    def sides(self, reader: DomainReader) -> list[Key]:
        return [each.key(reader.state.table) for each in (self.row, self.column)]


def read_columns(summary: Summary, table: Table, of_design: Any) -> tuple[list[Any], list[Any]]:
    """Check a summary's arguments, and give its columns and the columns that group them."""
    banner = list(dict.fromkeys(table.names(summary.across)))
    if true_or_false("compare", summary.compare) and not banner:
        raise SurveyError("compare=True compares groups. Name their columns in across=.")
    if ALL in banner:
        raise SurveyError(f"across={ALL!r} would be taken for the whole sample. Rename the column.")
    choice("interval", summary.interval, get_args(ProportionInterval))
    if choice("normalize", summary.normalize, ("columns", "index")) == "index" and not banner:
        raise SurveyError(
            "normalize='index' splits each level across groups. Name them in across=."
        )
    for name, statistic in summary.statistics.items():
        choice(f"columns[{name!r}]", statistic, get_args(SummaryStatistic))
    if summary.columns is None:
        return [each for each in table.data if each not in (*of_design, *banner)], banner
    names = list(dict.fromkeys(table.names(summary.columns)))
    for name in names:
        if name not in table:
            raise table.absent(name)
    return names, banner


def summarise_sample(summary: Summary, analyser: Analyser) -> pd.DataFrame:
    """Summarise data that is in memory."""
    state = analyser.reader(DomainChoice()).state
    names, banner = read_columns(summary, state.table, state.sampling_design.columns)
    kinds = read_kinds(
        state.table,
        names,
        named=summary.columns is not None,
        statistics=summary.statistics,
        codebook=state.codebook,
    )
    return Summariser(summary, banner, analyser).table(kinds, lambda name: analyser)


class Summariser:
    """Estimates each column in the whole sample and in the groups of each `across` column."""

    def __init__(
        self,
        summary: Summary,
        banner: list[Any],
        analyser: Analyser,
        own_weights: OwnWeights = lambda table, weights: weights,
    ) -> None:
        self._summary, self._whole = summary, DomainChoice(where=summary.where)
        state = analyser.reader(self._whole).state
        if len(state.method_names(summary.options.method)) > 1:
            raise SurveyError("summary() takes one method. Call it for each.")
        self._imputed, self._codebook = state.table.imputed_columns, state.codebook
        self._own_weights = own_weights
        self._options = replace(summary.options.over(state.defaults), counts_missing=True)
        self._groupings = {ALL: self._whole}
        self._groupings |= {name: DomainChoice([name], summary.where) for name in banner}
        self._across = {name: SummaryColumn(name, "numeric") for name in banner}
        self._groups = {}  # how many groups with a label each grouping has
        for name, chosen in self._groupings.items():
            reader = analyser.reader(chosen)
            levels = reader.domains(tuple(reader.keys)).levels
            self._groups[name] = sum(bool(each and as_text(each[0])) for each in levels)
            if summary.compare:
                check_pairs(name, self._groups[name])

    @waiting("Summarising")
    def table(self, kinds: VariableKinds, analyser_of: Callable[[Any], Analyser]) -> pd.DataFrame:
        """`analyser_of` gives the analyser that has a column. On Dask each has its own."""
        left_out, causes = dict(kinds.left_out), GroupedWarnings()
        blocks: list[tuple[int, ResultRows]] = []
        for name, kind in tracked(list(kinds.kept.items()), "Columns"):
            column, analyser = SummaryColumn(name, kind), analyser_of(name)
            try:
                with causes.of(name):
                    self._check_size(column, analyser)
                    found = [self._rows(column, across, analyser) for across in self._groupings]
            except SurveyError as error:
                left_out[name] = str(error)
            else:
                blocks += [(place, each) for place, own in enumerate(found) for each in own]
        if left_out and self._summary.statistics:
            raise SurveyError(f"summary() cannot give what columns= asks. {_reasons(left_out)}")
        if not blocks:
            raise SurveyError(f"summary() has no column to describe. {_reasons(left_out)}")
        if left_out:
            warn(f"summary() leaves out some columns. {_reasons(left_out)}")
        causes.warn()
        return with_words(_joined(blocks, list(self._groupings)), self._codebook)

    def _check_size(self, column: SummaryColumn, analyser: Analyser) -> None:
        if self._summary.compare and column.kind != "numeric":
            levels = column.key(analyser.reader(self._whole).state.table).known.count
            for across in self._across.keys() - {column.name}:
                check_pairs(across, self._groups[across], levels)

    def _requests(self, column: SummaryColumn) -> list[Request]:
        """List what to estimate of a column: its shares, or its mean, spread and quartiles."""
        asked = self._summary.statistics.get(column.name)
        if column.kind != "numeric":
            requests = [column.shares(self._summary.interval)]
        elif column.name in self._imputed and asked != "median":  # its spread would be too small
            requests = [column.amount("mean")]
        else:
            requests = [column.amount("mean"), column.amount("std")]
            requests += [] if asked == "mean" else [column.amount("quantile", q=QUARTILES)]
        first = requests[0]

        def with_bases(table: Table, weights: Floats, domains: Domains) -> Statistic:
            statistic = first.build(table, weights, domains)
            statistic.further |= bases_of(statistic, self._own_weights(table, weights))
            return statistic

        return [replace(first, build=with_bases), *requests[1:]]

    def _rows(self, column: SummaryColumn, across: Any, analyser: Analyser) -> list[ResultRows]:
        """Estimate a column in one grouping. `rank` is each row's place among the groups."""
        requests, asked = self._requests(column), self._summary.statistics.get(column.name)
        table = analyser.estimates(Estimation(requests, self._groupings[across], self._options))
        groups = [as_text(each) or None for each in table.keys[0].levels] if table.keys else [ALL]
        blocks = []
        for rows in map(result_rows, table.estimates):
            rank = rows.ranks.get(across, np.zeros(len(rows), np.intp))
            named = {"rank": rank, "group": RepeatedLabels(groups, rank)[np.ones(len(rank), bool)]}
            blocks.append(ResultRows({}, {**rows.columns, **named}))
        first = blocks[0].columns
        for block in blocks[1:]:
            own = np.searchsorted(first["rank"], block.columns["rank"])
            block.columns.update({name: first[name][own] for name in BASES})
        if across == ALL and len(blocks) > 1 and first["missing"].any():
            spread = np.nan_to_num(blocks[1].columns["estimate"])
            if np.allclose(first["estimate"], 1) and np.allclose(spread, 0):
                warn(f"Ones and blanks make a mean of 1, {_TICK_BOX}")
        if self._summary.compare:
            self._compare(column, across, analyser, blocks, groups)

        if column.kind == "binary":
            level = first["level"]
            blocks = [blocks[0].where(np.array(level.labels, dtype=bool)[level.places])]
        if column.kind != "numeric" and across != ALL and self._summary.normalize == "index":
            request = self._across[across].shares(self._summary.interval)
            by_level = DomainChoice([column.name], self._summary.where)
            options = replace(self._options, counts_missing=False)
            splits = analyser.estimates(Estimation([request], by_level, options))
            blocks = [as_row_percentages(blocks[0], splits)]
        for block in blocks if asked else []:
            block.columns["reported_as"] = RepeatedLabels([asked], np.zeros(len(block), np.intp))
        # The mean and the spread of a median's variable serve only its standardised difference.
        return blocks[2:] if asked == "median" else blocks

    def _compare(
        self,
        column: SummaryColumn,
        across: Any,
        analyser: Analyser,
        blocks: list[ResultRows],
        groups: list[Any],
    ) -> None:
        """Add the columns `p_value`, `above` and, for two groups, `smd` to a column's rows."""
        p_value, first = np.nan, blocks[0].columns
        for block in blocks:
            block.columns["above"] = RepeatedLabels([""], np.zeros(len(block), np.intp))
        if across not in (ALL, column.name):
            is_by_row = column.kind != "numeric" and self._summary.normalize == "index"
            if self._groups[across] > 1 and not (is_by_row or self._is_median(column)):
                first["above"] = self._marks(column, across, analyser, first["rank"])
            if len({groups[each] for each in first["rank"][first["n"] > 0]} - {None}) < 2:
                warn(f"Fewer than two groups of {across!r} have values, so there is no test.")
            else:
                p_value = self._p_value(column, across, analyser)
        for block in blocks:
            block.columns["p_value"] = np.full(len(block), p_value)
        labelled = {groups[each] for each in first["rank"]} - {None}
        if across != column.name and len(labelled) == 2:
            smd = _standardised_difference(column, blocks, groups)
            for block in blocks:
                block.columns["smd"] = np.full(len(block), smd)

    def _is_median(self, column: SummaryColumn) -> bool:
        return self._summary.statistics.get(column.name) == "median"

    def _marks(
        self, column: SummaryColumn, across: Any, analyser: Analyser, ranks: Any
    ) -> RepeatedLabels:
        """Give `above` for the rows of a mean, or of a column's shares."""
        request = column.amount("mean") if column.kind == "numeric" else column.shares("logit")
        options = replace(self._options, counts_missing=False)
        with collect_warnings():  # whatever is wrong with a group was said of its own estimate
            pairs = Estimation([of_all_pairs(request)], self._groupings[across], options)
            above = marks(analyser.estimates(pairs), alpha=1 - options.level)
        components = len(next(iter(above.values())))
        texts = [
            text for rank in ranks[::components] for text in above.get(rank, [""] * components)
        ]
        return RepeatedLabels(texts, np.arange(len(texts)))

    def _p_value(self, column: SummaryColumn, across: Any, analyser: Analyser) -> float:
        """Test that a column has no association with a grouping."""
        test: Testing = _TestOfColumn(self._whole, self._options, column, self._across[across])
        if self._is_median(column):
            test = RankTest(self._whole, self._options, column.name, across, adjust=False)
        elif column.kind == "numeric":
            formula = f"{term_for(column.name)} ~ C({term_for(across)})"
            fit = partial(fit_model, formula=formula, family="gaussian", offset=None)
            test = WaldTest(self._whole, self._options, fit, adjust=True)
        try:
            results = analyser.tests(test).results
        except SurveyError as error:
            warn(f"There is no test against {across!r}. {error}")
            return np.nan
        return results[0].p_value if results else np.nan


def _standardised_difference(
    column: SummaryColumn, blocks: list[ResultRows], groups: list[Any]
) -> float:
    """Compare the two groups that have a label."""

    def of_groups(block: ResultRows) -> Floats:
        has_label = np.array([groups[rank] is not None for rank in block.columns["rank"]])
        return block.columns["estimate"][has_label].reshape(2, -1)

    first = of_groups(blocks[0])
    if column.kind == "categorical":
        return smd_of_shares(first)
    if column.kind == "binary":
        level = blocks[0].columns["level"]
        is_true = np.array(level.labels, dtype=bool)[level.places[: first.shape[1]]]
        shares = first[:, is_true][:, 0]
        return smd_of_means(shares, shares * (1 - shares))
    # An imputed variable has no standard deviation.
    return smd_of_means(first[:, 0], of_groups(blocks[1]) ** 2) if len(blocks) > 1 else np.nan


def _joined(blocks: list[tuple[int, ResultRows]], groupings: list[Any]) -> pd.DataFrame:
    """Put the columns' rows in the order of their groups, and name those."""
    rows = result_table([], [block for _, block in blocks])
    grouping = np.concatenate([np.full(len(block), place) for place, block in blocks])
    rank = rows.pop("rank")
    rows["across"] = one_kind([groupings[each] for each in grouping])
    # Every summary has these columns, so that one rule flags or lays out any of them.
    blank = {"level": None, "q": np.nan, "cases": np.nan}
    rows = rows.assign(**{name: value for name, value in blank.items() if name not in rows})
    first = [name for name in _FIRST if name in rows]
    last = [name for name in NEWER if name in rows and name not in COUNTS]
    rows = rows[[*first, *(name for name in rows if name not in first + last), *last]]
    return rows.take(np.lexsort((rank, grouping))).reset_index(drop=True)


def _reasons(left_out: dict[Any, str]) -> str:
    names: dict[str, list[Any]] = {}
    for name, reason in left_out.items():
        names.setdefault(reason.rstrip("."), []).append(name)
    told = [f"{listing(each, most=MOST_NAMED)}: {reason}." for reason, each in names.items()]
    return " ".join(told) or "Name some in columns=."


MOST_NAMED = 100  # columns in one message: all of any ordinary file
# What differs between warnings of one cause: labels, figures, and the words around a list of them.
_PARTICULARS = re.compile(
    r"""(?<!\w)(\w+\(.*?\)|'.*?'|".*?")|\d[\d.,e+-]*"""
    r"|\b(True|False|None|and|more|the whole sample|the domain|domain)\b|\W"
)


class GroupedWarnings:
    """Gathers the warnings about each column, and then gives those that are alike as one."""

    def __init__(self) -> None:
        self._first: dict[str, str] = {}
        self._columns: dict[str, dict[Any, None]] = {}

    @contextmanager
    def of(self, column: Any) -> Iterator[None]:
        with collect_warnings() as messages:
            yield
        for message in messages:
            cause = _PARTICULARS.sub("", message)
            self._first.setdefault(cause, message)
            self._columns.setdefault(cause, {})[column] = None

    def warn(self) -> None:
        for cause, message in self._first.items():
            columns = listing(self._columns[cause], most=MOST_NAMED)
            warn(f"In the summary of {columns}: {message} Further such cases are not listed.")
