"""An outcome as the estimators use it: numbers, with zeros and a mask where they are missing."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Flags, Floats
from ..errors import SurveyError
from ..inputs.table import Table


@dataclass(frozen=True, eq=False)
class Outcome:
    name: Any
    values: Floats
    missing: Flags | None

    @classmethod
    def read(cls, table: Table, name: Any) -> Outcome:
        values = table.numbers(name)
        missing = np.isnan(values) if np.isnan(values.min(initial=0)) else None
        return cls(name, values, None).without(missing)

    def without(self, missing: Flags | None) -> Outcome:
        """Treat some more rows as missing."""
        if missing is None:
            return self
        both = missing if self.missing is None else missing | self.missing
        return Outcome(self.name, np.where(missing, 0, self.values), both)


def variable_names(table: Table, names: Any) -> list[Any]:
    """Accept one column or a list of them, but not an empty list."""
    listed = table.names(names)
    if not listed:
        raise SurveyError("The list of variables is empty. Name at least one column.")
    return listed


def read_outcomes(table: Table, names: Any) -> list[Outcome]:
    return [Outcome.read(table, name) for name in variable_names(table, names)]
