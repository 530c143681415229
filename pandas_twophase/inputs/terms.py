"""A formula's terms as fixed functions of a row, the same on every table."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..arrays import Floats
from ..errors import SurveyError, listing
from .formula import Formula, Operands, take
from .labels import LabelIndex, Labels, read_labels

Learnt = dict[str, dict[str, Any]]

_KEEP_ROWS = patsy.NAAction(NA_types=[])  # patsy would otherwise drop rows with NaN silently
_PROBE_ROWS = 200


class Terms:
    """One side of a formula, with its knots, centres and category levels fixed.

    These are learnt from `operands`, unless `state` brings them from an earlier table. The
    state holds only numbers and labels, so it can be stored as JSON.
    """

    def __init__(
        self,
        formula: Formula,
        operands: Operands,
        role: str,
        state: Learnt | None = None,
        outcome: bool = False,
    ) -> None:
        self.formula = formula
        self.state: Learnt = dict(state or {})
        self._role = role
        self._outcome = outcome
        rows = max(map(len, operands.values()), default=0)
        self._probe = take(operands, np.arange(0, rows, rows // _PROBE_ROWS + 1))
        self._info = self._build(operands)
        self.names: list[str] = list(self._info.column_names)
        if not self.names:
            raise SurveyError(f"The formula {formula.text!r} has no terms. Use '1' for a mean.")

    @cached_property
    def _info(self) -> patsy.DesignInfo:
        return self._build(self._probe)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_info"}

    def _build(self, operands: Operands) -> patsy.DesignInfo:
        description = self.formula.parse()
        side = description.lhs_termlist if self._outcome else description.rhs_termlist
        terms = [
            patsy.Term([_FixedFactor(f.code, self.state, operands) for f in term.factors])
            for term in side
        ]
        environment = patsy.EvalEnvironment([self.formula.scope.values, {"np": np}])
        with self.formula.explained(self._role):
            return patsy.design_matrix_builders(
                [terms], lambda: iter([self._probe]), environment, _KEEP_ROWS
            )[0]

    def evaluate(self, operands: Operands, rows: int, role: str) -> Floats:
        """Build the model matrix, which must be finite."""
        if not self._info.factor_infos:
            return np.ones((rows, 1))
        with self.formula.explained(role):
            built = patsy.build_design_matrices([self._info], operands, NA_action=_KEEP_ROWS)
            matrix = np.asarray(built[0])
            finite = np.isfinite(matrix.sum())
        if len(matrix) != rows:
            raise SurveyError(
                f"The formula {self.formula.text!r} gives {len(matrix):,} values for {rows:,} rows "
                f"of the {role}. Put its variables in columns."
            )
        if not finite:
            bad = ~np.isfinite(matrix)
            row = int(np.argmax(bad.any(axis=1)))
            values = ", ".join(f"{name} = {column.iloc[row]}" for name, column in operands.items())
            raise SurveyError(
                f"The formula {self.formula.text!r} gives NaN or infinity on the {role}, in "
                f"{listing(np.array(self.names)[bad.any(axis=0)])}, for instance where {values}. "
                "Change the term, as from np.log(x) to np.log1p(x), or correct those rows."
            )
        return matrix

    def on_probe(self) -> Floats:
        """Evaluate a few of the rows that the terms were built on."""
        rows = max(map(len, self._probe.values()), default=1)
        return self.evaluate(self._probe, rows, self._role)

    def check_row_by_row(self) -> None:
        """Refuse a term such as ``x - x.mean()``, which differs between a sample and a frame."""
        whole = self.on_probe()
        for part in (slice(0, 1), slice(len(whole) // 2, None)):
            try:
                alone = self.evaluate(take(self._probe, part), len(whole[part]), self._role)
                same = np.allclose(alone, whole[part], rtol=1e-9, atol=1e-12)
            except SurveyError:
                same = False
            if not same:
                raise SurveyError(
                    f"The formula {self.formula.text!r} has a term that depends on other rows, so "
                    "it would not be the same function on the sample and the frame. Write fixed "
                    "numbers in place of means or quantiles, or use center(), standardize(), "
                    "bs() or cr()."
                )


class _FixedFactor(patsy.EvalFactor):
    """A patsy factor that saves what it learns from the data in `states`, or is restored by it."""

    def __init__(self, code: str, states: Learnt, operands: Operands) -> None:
        super().__init__(code)
        self._states = states
        self._operands = operands

    def memorize_passes_needed(self, memory: dict[str, Any], environment: Any) -> int:
        passes = super().memorize_passes_needed(memory, environment)
        transforms = memory["transforms"].values()
        operands, self._operands = self._operands, {}  # so that a frame is not kept alive
        if self.code in self._states:
            for transform, saved in zip(transforms, self._states[self.code]["fits"], strict=True):
                vars(transform).update({name: _restore(value) for name, value in saved.items()})
            return 0
        for step in range(passes):
            self.memorize_chunk(memory, step, _namespace(operands))
            self.memorize_finish(memory, step)
        fits = [{name: _save(value) for name, value in vars(t).items()} for t in transforms]
        levels = None
        if self._labels(self._value(memory, take(operands, slice(_PROBE_ROWS)))) is not None:
            value = self._value(memory, operands)
            labels = self._labels(value)
            assert labels is not None
            given = getattr(value, "levels", None)
            levels = [_simple(level) for level in (labels.levels if given is None else given)]
            if all(isinstance(level, bool) for level in levels):
                levels = [False, True]
        self._states[self.code] = {"fits": fits, "levels": levels}
        return 0

    def _value(self, memory: dict[str, Any], operands: Operands) -> Any:
        return super().eval(memory, _namespace(operands))

    def _labels(self, value: Any) -> Labels | None:
        if not patsy.categorical.guess_categorical(value):
            return None
        data = value.data if hasattr(value, "contrast") else value
        return read_labels(pd.Series(data), f"The term {self.code}", category_order=True)

    def eval(self, memory: dict[str, Any], operands: Operands) -> Any:
        value = self._value(memory, operands)
        levels = self._states[self.code]["levels"]
        labels = None if levels is None else self._labels(value)
        if labels is None:
            return value
        places = LabelIndex(levels, self.code).find(map(_simple, labels.levels))
        if places.min(initial=0) < 0:
            raise SurveyError(
                f"The term {self.code} has levels {labels.names(places < 0)} that are not among "
                f"{listing(levels)}. Code it alike in the sample and the frame."
            )
        if labels.codes.min(initial=0) < 0:
            raise SurveyError(f"The term {self.code} is missing in some rows. Give each a level.")
        # patsy loops over the rows of anything but a pandas Categorical.
        coded = pd.Categorical.from_codes(places[labels.codes], levels)
        coded.contrast = getattr(value, "contrast", None)
        return coded


def _namespace(operands: Operands) -> dict[str, Any]:
    """Offer the columns by name, except that none may hide I, C or Q."""
    visible = {name: values for name, values in operands.items() if name not in ("I", "C")}
    return {**visible, "Q": lambda name: operands[str(name)]}


def _simple(level: Any) -> Any:
    level = level.item() if isinstance(level, np.generic) else level
    return level if isinstance(level, str | int | float) else str(level)


def _save(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.astype(float).tolist()
    return value.item() if isinstance(value, np.generic) else value


def _restore(value: Any) -> Any:
    return np.array(value) if isinstance(value, list) else value
