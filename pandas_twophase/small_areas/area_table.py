"""Reading the user's table of areas: their labels, and the terms of the model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Codes, Flags, Floats, independent_columns, per_group
from ..errors import SurveyError, listing
from ..inputs.columns import LabelIndex, Labels
from ..inputs.formula import Formula
from ..inputs.table import Table
from ..inputs.terms import Terms, warn_of_hidden_gaps

# Li and Lahiri's adjusted likelihood has a peak only with this many more areas than terms.
_SPARE_AREAS = 3


@dataclass(frozen=True, eq=False)
class AreaTable:
    """A table with one row for each area."""

    table: Table
    by: list[Any]  # the columns that name the areas
    labels: Labels

    @classmethod
    def read(cls, table: Table, by: list[Any], remedy: str) -> AreaTable:
        """Check that no area is repeated. Without `by`, each row is an area of its own."""
        if not by:
            return cls(table, by, Labels(np.arange(len(table)), table.frame().index.tolist()))
        labels = table.key(by)
        if labels.count < len(table):
            raise SurveyError(
                f"The {table.role} must have one row for each area, but it repeats "
                f"{labels.repeated()} in {listing(by)}. {remedy}"
            )
        return cls(table, by, labels)

    def __len__(self) -> int:
        return len(self.table)

    def columns(self) -> dict[Any, pd.Series]:
        return {name: self.table.column(name) for name in self.by}

    def names(self, chosen: Flags) -> str:
        """List some areas, for a message."""
        return self.labels.names(self.labels.codes[chosen])

    def rows_of(self, sampled: list[tuple[Any, ...]]) -> Codes:
        """Find the row of each area that the sample has."""
        if any(None in area for area in sampled):
            raise SurveyError(
                f"Some sampled rows have no value of {listing(self.by)}, and so lie in no area. "
                "Fill those in, or leave the rows out with where=."
            )
        wanted = [area if len(area) > 1 else area[0] for area in sampled]
        places = LabelIndex(self.labels.levels, f"the {self.table.role}").match(wanted)
        if (places < 0).any():
            absent = [wanted[place] for place in np.flatnonzero(places < 0)]
            raise SurveyError(
                f"The sample has rows in {listing(absent)} of {listing(self.by)}, which the "
                f"{self.table.role} lacks. Add a row for each, or leave them out with where=."
            )
        return per_group(np.arange(len(self)), self.labels.codes, len(self))[places]


@dataclass(frozen=True, eq=False)
class AreaTerms:
    """The model matrix, in a basis that is orthonormal over the sampled areas."""

    names: list[str]
    basis: Floats  # areas × terms
    to_terms: Floats  # turns coefficients of the basis into those of the named terms

    @classmethod
    def read(cls, formula: Formula, table: Table, sampled: Flags) -> AreaTerms:
        terms = Terms(formula)
        values = terms.read(table)
        terms.settle(values)
        if sampled.sum() < len(terms.names) + _SPARE_AREAS:
            raise SurveyError(
                f"The formula {formula.text!r} has {len(terms.names):,} term(s), and only "
                f"{sampled.sum():,} areas have a direct estimate. The model needs at least "
                f"{_SPARE_AREAS} more areas than terms. Use fewer terms, or more areas."
            )
        matrix = terms.matrix(values, table)
        for factor in terms.factors:
            warn_of_hidden_gaps(factor, table)
        kept, _, to_terms = independent_columns(matrix[sampled])
        if len(kept) < len(terms.names):
            raise SurveyError(
                f"The sampled areas cannot determine {listing(np.delete(terms.names, kept))} in "
                f"the formula {formula.text!r}. Either a level has no sampled area, or a term "
                "repeats the others. Merge that level with another, or leave the term out."
            )
        return cls(terms.names, matrix @ to_terms, to_terms)
