"""What happens to a flagged table on its way out, where only the table is at hand.

Another table can take over its pattern. Its confidential rows are emptied before any writer sees
them. And a withheld total that the margins give back raises a warning.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import linalg

from ..arrays import Codes, Flags, Floats, adder, members
from ..errors import SurveyError, listing, warn
from ..inputs.columns import read_numbers
from ..results import ALL, COUNTS, NUMBERS, group_columns, has_flag, own_name, withheld_rows
from .cells import group_numbers, matching, next_finer, rows_by_grouping, summed_to
from .reading import (
    find_labels,
    has_own_column,
    levels_from_labels,
    marked_cells,
    read_pattern,
    texts_of,
)
from .tables import COMPLEMENTARY, PROTECTION_COLUMNS, SENSITIVE

LIKE = "like"  # the flag of a cell that is withheld because another table withholds it
_FIGURES = (*NUMBERS, *COUNTS, "deff", "imputed", "p_value")
_ADDITIVE = ("total", "count")
_SUBJECTS = ("variable", "statistic", "method", "name", "level")  # each has a table of its own
_AGREEMENT = 1e-3  # between a margin and the sum of its cells, which may have been rounded
_IMMOVABLE = 1e-7  # the most that a known figure keeps of a random change of about 1


def flagged_like(result: pd.DataFrame, like: Any) -> pd.DataFrame:
    """Add a flag to the rows of a result whose cells the table `like` withholds.

    A comparison is also withheld if its baseline is, which a reader could otherwise work out.
    """
    like, withheld = read_pattern(like, "like")
    own = group_columns(result)
    # Tables that were protected apart, such as those of several periods, may have been joined.
    names = list(dict.fromkeys([*group_columns(like), *(name for name in own if name in like)]))
    if not names or not set(own) <= set(names):
        remedy = "Protect a table that has all of this one's by= columns."
        if set(own) - set(names) == {"period"}:
            remedy = "Protect each period's table, add assign(period=...), and join them."
        raise SurveyError(
            f"like= is grouped by {listing(names) or 'nothing'}, and this table by "
            f"{listing(own) or 'nothing'}. {remedy}"
        )
    known = [list(dict.fromkeys(texts_of(like[name]))) for name in names]
    ours = {name: result[name] if name in own else pd.Series([ALL] * len(result)) for name in names}
    labelled = list(zip(names, known, strict=True))
    like_levels = np.column_stack([find_labels(like[n], labels, n) for n, labels in labelled])
    levels = np.column_stack([find_labels(ours[n], labels, n) for n, labels in labelled])
    row = matching(levels, like_levels)
    if (row < 0).any():
        absent = result.loc[row < 0, own].itertuples(index=False, name=None)
        raise SurveyError(
            f"like= has no row for {listing(absent, most=3) or 'the total'}, so it cannot say "
            "whether that may be shown. Pass the whole of a table with these cells, or leave these "
            "rows out."
        )
    cell = group_numbers(like_levels)
    # The last entry serves a baseline that has no row, and so no contributor.
    is_secret = np.append(marked_cells(cell, withheld, len(cell))[cell], False)
    hidden = is_secret[row]
    for rows, of_baselines in _baselines(result, levels, known):
        hidden[rows] |= is_secret[matching(of_baselines, like_levels)]
    flags, is_new = result["flag"], hidden & ~has_flag(result, LIKE)
    return result.assign(flag=flags.mask(is_new, (flags + f", {LIKE}").str.removeprefix(", ")))


def _baselines(
    result: pd.DataFrame, levels: Codes, known: list[list[str]]
) -> Iterator[tuple[Flags, Codes]]:
    """Yield the rows that have one baseline, with the levels of the cells that it stands for.

    A result names its baseline's levels but not their columns, so we try every reading.
    """
    if (name := own_name(result, "baseline")) not in result:
        return
    baselines = np.array(texts_of(result[name]), dtype=object)
    for baseline in set(baselines) - {""}:
        rows, words = baselines == baseline, sorted(baseline.split(", "))
        choices = [
            [None, *(label for label in labels if f", {label}, " in f", {baseline}, ")]
            for labels in known
        ]
        for choice in itertools.product(*choices):
            chosen = {place: label for place, label in enumerate(choice) if label is not None}
            if sorted(", ".join(chosen.values()).split(", ")) == words:
                moved = levels[rows]
                moved[:, list(chosen)] = [known[k].index(label) for k, label in chosen.items()]
                yield rows, moved


def for_release(result: pd.DataFrame) -> pd.DataFrame:
    """Give a result as a report may see it, with a warning if its margins undo its flags."""
    if has_own_column(result, "flag"):
        _warn_if_recoverable(result, withheld_rows(result))
    return without_secrets(result)


def without_secrets(result: pd.DataFrame) -> pd.DataFrame:
    """Empty the figures of the confidential rows, and give both kinds of cell one flag.

    Whatever lays out or draws the table that remains has nothing to give away.
    """
    if not has_own_column(result, "flag"):
        return result
    secret = has_flag(result, SENSITIVE, COMPLEMENTARY, LIKE)
    if has_own_column(result, "protection"):
        result = result.drop(columns=list(PROTECTION_COLUMNS), errors="ignore")
    if not secret.any():
        return result
    names = [own for name in _FIGURES if (own := own_name(result, name)) in result]
    figures = {name: np.where(secret, np.nan, _numbers(result, name)) for name in names}
    return result.assign(**figures, flag=result["flag"].astype(object).mask(secret, "withheld"))


def _numbers(result: pd.DataFrame, name: str) -> Floats:
    return read_numbers(result[name], f"Column {name!r} of the result")


def _warn_if_recoverable(result: pd.DataFrame, withheld: Flags) -> None:
    """Warn if the published totals or counts of a table fix some of its `withheld` ones."""
    names = group_columns(result)
    if not (withheld.any() and names and {"statistic", "estimate"} <= set(result)):
        return
    subjects = [own for name in _SUBJECTS if (own := own_name(result, name)) in result]
    subject = group_numbers(levels_from_labels(result, subjects))
    levels, estimates = levels_from_labels(result, names), _numbers(result, "estimate")
    is_additive = result["statistic"].isin(_ADDITIVE).to_numpy(dtype=bool)
    known = np.zeros(len(result), dtype=bool)
    for rows in members(subject, subject.max() + 1):
        if is_additive[rows[0]] and withheld[rows].any():
            relations = _relations(levels[rows], estimates[rows])
            known[rows[withheld[rows]]] = _fixed(relations[:, np.flatnonzero(withheld[rows])])
    # In a protected table, any further flags are for reliability, and keep no secret.
    if has_own_column(result, "protection"):
        known &= has_flag(result, SENSITIVE) | result["protection"].isna().to_numpy()
    if known.any():
        warn(
            f"{known.sum():,} of the {withheld.sum():,} withheld figures can be worked out from "
            "the margins and the cells that are shown. If they are confidential, make the table "
            "with design.protect(), which withholds enough others."
        )


def _relations(levels: Codes, estimates: Floats) -> sparse.csc_array:
    """Give relations × rows: each margin against the rows that split it, if they add up to it."""
    rows, count = rows_by_grouping(levels), len(levels)
    blocks: list[Any] = [sparse.csr_array((0, count))]
    for coarse, fine in next_finer(rows):
        margins, parts = rows[coarse], rows[fine]
        margin = matching(summed_to(levels[parts], coarse), levels[margins])
        # The rows of other groupings, and those with no margin, go to a last relation.
        of_part, of_margin = np.full((2, count), len(margins))
        of_part[parts[margin >= 0]] = margin[margin >= 0]
        of_margin[margins] = np.arange(len(margins))
        block = adder(of_part, len(margins) + 1) - adder(of_margin, len(margins) + 1)
        block = sparse.csr_array(block)[np.unique(margin[margin >= 0])]
        is_broken = np.abs(block @ estimates) > _AGREEMENT * (abs(block) @ np.abs(estimates))
        blocks.append(block[np.flatnonzero(~is_broken)])
    return sparse.csc_array(sparse.vstack(blocks))


def _fixed(relations: sparse.csc_array) -> Flags:
    """Mark the unknowns that the relations fix.

    We take a random change of the unknowns, and remove by least squares the part that breaks the
    relations. What remains moves every unknown that can move at all.
    """
    if not relations.nnz:
        return np.zeros(relations.shape[1], dtype=bool)
    change = np.random.default_rng(0).normal(size=relations.shape[1])
    steps = 10 * len(change) + 10
    breaking = linalg.lsqr(relations, relations @ change, atol=1e-13, btol=1e-13, iter_lim=steps)[0]
    return np.abs(change - breaking) < _IMMOVABLE
