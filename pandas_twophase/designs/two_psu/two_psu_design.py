"""Two PSUs from each stratum, drawn in proportion to size and without replacement.

`PairFrame` is the frame of such a design, which gives the pairs' joint probabilities.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import SLIGHT, TINY, Codes, Floats, compress, group_sums, members
from ...errors import SurveyError, listing, require, warn
from ...inputs.columns import LabelIndex, Labels, combine
from ...inputs.table import Table, as_list
from ...psus.clustering import Clustering
from ...psus.declared import DeclaredPsus, VarianceStrata
from ...psus.strata import ResponseLevel
from ...resources import reserve
from ...variance.method import LinearisedMethod
from ..sampling_design import (
    CallContext,
    DesignOutline,
    MethodOptions,
    SamplingDesign,
    carrying,
    read_weights,
)
from ..stratification import read_fractions
from .ernst import ESTIMATORS, PairDraw, TwoPsu, brewer_durbin

_PRINTED: dict[str, Any] = {"rtol": 0.01, "atol": 1e-4}  # probabilities copied to four places


class PairFrame:
    """The frame, with one row for each population PSU.

    A stratum of one or two PSUs is self-representing. `draws` holds the joint probabilities of
    every other stratum, and `rows` lists each stratum's rows.
    """

    def __init__(
        self, table: Table, *, strata: Any, psu: Any, size: Any, joint: Any, rotation: Any
    ) -> None:
        require("A design with two PSUs in each stratum", psu=psu)
        self._size = None if size is None else table.amounts(size)
        if self._size is not None and self._size.min() == 0 < self._size.max():
            warn(
                f"The frame has PSUs with a {size!r} of zero. They can never be drawn, so no "
                "estimate covers them. Remove them, or give them a small size."
            )
            table, self._size = table.where(self._size > 0), self._size[self._size > 0]
        self.strata = table.strata(strata)
        psus = combine([self.strata, table.key(psu)])
        if psus.count < len(table):
            raise SurveyError(
                f"The frame repeats the PSUs {psus.repeated()}. Give it "
                "one row for each PSU, with that PSU's total size."
            )
        self._labels = [psus.levels[code] for code in psus.codes]
        self.index = LabelIndex(self._labels, "the frame")
        self.rows = members(self.strata.codes, self.strata.count)
        self._cluster = None if rotation is None else table.labels(rotation).codes
        given = self._read_joint(joint, strata)
        self.draws = {
            stratum: self._draw(stratum, given.get(stratum))
            for stratum, rows in enumerate(self.rows)
            if len(rows) > 2
        }

    def _draw(self, stratum: int, joint: Floats | None) -> PairDraw:
        """Give a stratum's joint probabilities: those given, or else Brewer and Durbin's."""
        rows, name = self.rows[stratum], self.strata.names([stratum])
        reserve("The joint probabilities", len(rows), len(rows), "Use an ordinary design.")
        if self._size is not None:
            share = self._size[rows] / self._size[rows].sum()
        elif joint is not None:
            share = joint.sum(axis=1) / joint.sum()
        else:
            raise SurveyError(f"Stratum {name} has no joint probabilities. Pass size= or joint=.")
        cluster = np.arange(len(rows))
        if self._cluster is not None:
            if joint is not None and self._cluster[rows].max() >= 0:
                raise SurveyError(f"Stratum {name} has both joint= and rotation=. Give one.")
            keys = np.where(self._cluster[rows] < 0, cluster, len(rows) + self._cluster[rows])
            cluster = compress(keys, int(keys.max()) + 1)[0]
        pooled = group_sums(share, cluster, int(cluster.max()) + 1)
        if (large := pooled[cluster] >= 0.5).any():
            raise SurveyError(
                f"PSU {listing(self._labels[row] for row in rows[large])} has half or more of the "
                f"size of stratum {name}, so it cannot be one of two PSUs drawn in proportion to "
                "size. Make it a self-representing stratum of its own."
            )
        if joint is None:  # a drawn cluster puts one of its PSUs in the sample, by size
            within = share / pooled[cluster]
            return PairDraw(
                brewer_durbin(pooled)[np.ix_(cluster, cluster)] * np.outer(within, within)
            )
        if not np.allclose(joint.sum(axis=1), 2 * share, **_PRINTED):
            raise SurveyError(
                f"In stratum {name} the joint probabilities of each PSU add up to "
                f"{listing(joint.sum(axis=1).round(4))}, but its own probability is "
                f"{listing((2 * share).round(4))}. Give every possible pair once."
            )
        return PairDraw(joint)

    def _read_joint(self, joint: Any, strata: Any) -> dict[int, Floats]:
        """Read `joint=` in any of its forms, as a PSUs × PSUs matrix for each stratum given."""
        if joint is None:
            return {}
        square = isinstance(joint, pd.DataFrame) and joint.index.equals(joint.columns)
        if self.strata.count == 1 and (square or isinstance(joint, np.ndarray | list)):
            joint = {self.strata.levels[0]: joint}
        if isinstance(joint, Mapping):
            places = LabelIndex(self.strata.levels, "the frame").find(joint)
            if places.min(initial=0) < 0:
                absent = [label for label, place in zip(joint, places, strict=True) if place < 0]
                raise SurveyError(f"joint= has strata that the frame lacks: {listing(absent)}.")
            parts = [self._square(p, m) for p, m in zip(places, joint.values(), strict=True)]
            first, second, values = map(np.concatenate, zip(*parts, strict=True))
        else:
            first, second, values = self._pairs(Table.read(joint, "joint table"), strata)
        if (bad := ~((values >= 0) & (values <= 1))).any():
            raise SurveyError(f"joint= has values outside [0, 1]: {listing(values[bad])}.")
        matrices = {}
        for stratum, entries in enumerate(members(self.strata.codes[first], self.strata.count)):
            if len(entries):
                rows = self.rows[stratum]
                i, j = np.searchsorted(rows, first[entries]), np.searchsorted(rows, second[entries])
                matrix = matrices[stratum] = np.zeros((len(rows), len(rows)))
                matrix[i, j] = matrix[j, i] = values[entries]
                if not np.allclose([matrix[i, j], matrix[j, i]], values[entries], rtol=SLIGHT):
                    raise SurveyError(
                        f"joint= gives a pair two different probabilities in stratum "
                        f"{self.strata.names([stratum])}. Make it symmetric."
                    )
                np.fill_diagonal(matrix, 0)
        return matrices

    def find(self, psus: list[Any], source: str) -> Codes:
        """Give the frame's row for each (stratum, PSU)."""
        rows = self.index.match(psus)
        if rows.min() < 0:
            absent = [label for label, row in zip(psus, rows, strict=True) if row < 0]
            raise SurveyError(
                f"The frame lacks these PSUs of {source}: {listing(absent)}. Pass the frame that "
                "the sample was drawn from, with the same labels."
            )
        return rows

    def _pairs(self, table: Table, strata: Any) -> tuple[Codes, Codes, Floats]:
        """Read a table of pairs, as the two PSUs' rows in the frame and their joint probability."""
        rest = [name for name in table.data.columns if name not in as_list(strata)]
        if len(rest) != 3:
            raise SurveyError(
                "A joint table needs the strata column and three more, in order: one PSU, the "
                f"other PSU, and their joint probability. It has {listing(table.data.columns)}. "
                "Matrices go in a dict, by stratum."
            )
        ends = [combine([table.strata(strata), table.key(name)]) for name in rest[:2]]
        first, second = (self.find(end.levels, "joint=")[end.codes] for end in ends)
        return first, second, table.complete(rest[2])

    def _square(self, stratum: int, matrix: Any) -> tuple[Codes, Codes, Floats]:
        """Read one stratum's matrix into the same three arrays as `_pairs` gives."""
        first = second = self.rows[stratum]
        level = self.strata.levels[stratum]
        if isinstance(matrix, pd.DataFrame):
            first, second = (
                self.find([(level, p) for p in axis], "joint=") for axis in matrix.axes
            )
        if np.shape(matrix) != (len(first), len(second)):
            raise SurveyError(
                f"joint= needs a {len(first)} × {len(first)} matrix for stratum {level!r}, in the "
                f"frame's order, not one of shape {np.shape(matrix)}."
            )
        values = Table(pd.DataFrame({"joint": np.ravel(matrix)}), "call").numbers("joint")
        first, second = np.repeat(first, len(second)), np.tile(second, len(first))
        return first[first != second], second[first != second], values[first != second]

    def check_exists(self, strata: Any) -> None:
        """Refuse strata in which no k_ij that are all zero or more satisfy (3.6)."""
        if failed := [stratum for stratum in strata if self.draws[stratum].room.min() < -TINY]:
            raise SurveyError(
                "The CU estimator ('ernst') does not exist in stratum "
                f"{self.strata.names(failed)}: for some PSU, Σ π_ij d_ij exceeds π_i. Use "
                "method='fay_truncated' or 'raj', or make the rotation cluster smaller."
            )

    def compare(self) -> pd.DataFrame:
        """Table 3.1 of Ernst, Huggins and Bailie, summed over the strata."""
        self.check_exists(self.draws)
        errors = [[draw.error_of_w(name) for name in ESTIMATORS] for draw in self.draws.values()]
        variance, bias = np.reshape(errors, (-1, len(ESTIMATORS), 2)).sum(axis=0).T
        columns = {"method": list(ESTIMATORS), "procedure": list(ESTIMATORS.values())}
        return pd.DataFrame(
            {**columns, "variance": variance, "bias": bias, "mse": variance + bias**2}
        )


class TwoPsuDesign(SamplingDesign):
    """The design that `two_psu()` declares. ernst.py has its variance estimators."""

    title = "Sample of two PSUs in each stratum, without replacement"

    def __init__(
        self, table: Table, *, frame: Any, size: Any, joint: Any, rotation: Any, **columns: Any
    ) -> None:
        strata, psu, weight, fpc = (columns[name] for name in ("strata", "psu", "weight", "fpc"))
        require("two_psu()", psu=psu, weight=weight, frame=frame)
        self.declare(**columns)
        # A column name as joint= gives the joint probability of the drawn pair alone.
        one_pair = joint is not None and pd.api.types.is_hashable(joint)
        self.methods = ("raj", "fay_truncated") if one_pair else tuple(ESTIMATORS)
        self._frame = PairFrame(
            Table.read(frame, "frame"),
            strata=strata,
            psu=psu,
            size=size,
            joint=None if one_pair else joint,
            rotation=rotation,
        )
        weights, positive = read_weights(table, weight)
        assert weights is not None
        self.table, self.weights = carrying(table, positive), weights
        labels = combine([table.strata(strata), table.key(psu)])
        self._rows = self._frame.find(labels.levels, "the sample")  # each PSU's row of the frame
        self._stratum = self._frame.strata.codes[self._rows]
        self._psus = Labels(
            labels.codes if positive is None else labels.codes[positive], labels.levels
        )
        self._certain = ~np.isin(self._stratum, list(self._frame.draws))
        self._check_counts()

        self._taken = np.bincount(self._psus.codes, minlength=labels.count)
        self._unsampled = np.ones(labels.count)
        if fpc is not None:
            self._unsampled = 1 - read_fractions(
                table, fpc, labels, kind="PSU", sampled=self._taken, of="units"
            )
        self._joint = None
        if one_pair:
            by_stratum = Labels(self._stratum[labels.codes], self._frame.strata.levels)
            self._joint = table.constant(joint, table.probabilities(joint), by_stratum, "stratum")
        # Each drawn pair is kept as its PSUs' numbers in the sample and within its frame stratum.
        self._pairs = {
            stratum: (psus, np.searchsorted(self._frame.rows[stratum], self._rows[psus]))
            for stratum, psus in enumerate(members(self._stratum, self._frame.strata.count))
            if len(psus) and stratum in self._frame.draws
        }
        draws = self._frame.draws
        if never := [s for s, (_, (i, j)) in self._pairs.items() if draws[s].joint[i, j] == 0]:
            raise SurveyError(
                f"The two sampled PSUs of stratum {self._frame.strata.names(never)} have a joint "
                "probability of zero. Check joint= or rotation= against the sample."
            )

    def _check_counts(self) -> None:
        strata = self._frame.strata
        sampled = np.bincount(self._stratum, minlength=strata.count)
        if (wrong := (sampled != np.minimum(np.bincount(strata.codes), 2)) & (sampled > 0)).any():
            raise SurveyError(
                f"Stratum {strata.names(wrong)} does not have two sampled PSUs. Each stratum needs "
                "two, unless the frame gives it only one. If a sampled PSU yielded no unit, add a "
                "row of zero weight for it."
            )
        if not sampled.all():
            warn(
                f"The frame's stratum {strata.names(sampled == 0)} has no sample, so no estimate "
                "covers it. Remove it from the frame if that is intended."
            )

    def _constants(self, name: str) -> tuple[Floats, Floats]:
        """Give each stratum's d_ij and each sampled PSU's k_ij."""
        d, k = np.zeros(self._frame.strata.count), np.ones(len(self._stratum))
        for stratum, (psus, places) in self._pairs.items():
            draw = self._frame.draws[stratum]
            if self._joint is None:
                d[stratum], k[psus] = draw.d[tuple(places)], draw.k(name)[places, places[::-1]]
            else:
                d[stratum] = draw.probability[places].prod() / self._joint[stratum] - 1
                k[psus] = draw.probability[places] if name == "raj" else max(1 - d[stratum], 0)
        return d, k

    def linearised(self, name: str, call: CallContext) -> LinearisedMethod:
        if name == "ernst":
            self._frame.check_exists(self._pairs)
        d, k = self._constants(name)
        if (single := (self._taken == 1) & (k * self._unsampled != 0)).any():
            raise SurveyError(
                f"PSU {self._psus.names(single)} has one sampled unit, so its within-PSU variance "
                "cannot be estimated. If that unit is the whole PSU, pass each PSU's sampling "
                "fraction as fpc=, with 1 for this one."
            )
        within = k * self._unsampled * self._taken / np.maximum(self._taken - 1, 1)
        df = len(self._pairs) + int(np.maximum(self._taken - 1, 0)[self._certain].sum())
        return TwoPsu(
            psu=self._psus.codes,
            stratum=self._stratum,
            d=d,
            within=within,
            certain=self._certain,
            degrees_of_freedom=df,
        )

    def psus(self, options: MethodOptions) -> Clustering:
        drawn = np.isin(np.arange(self._frame.strata.count), list(self._frame.draws))
        return DeclaredPsus(self._psus.codes, VarianceStrata.of_totals(self._stratum, 1.0 * drawn))

    def levels(self, options: MethodOptions) -> list[ResponseLevel]:
        psu, probability = self._psus.codes, np.ones(self._psus.count)
        for stratum, (psus, places) in self._pairs.items():
            probability[psus] = self._frame.draws[stratum].probability[places]
        return [
            ResponseLevel(psu, probability[psu]),
            ResponseLevel(None, (probability * (1 - self._unsampled))[psu]),
        ]

    def why_not(self, name: str) -> str:
        return (
            "It needs the joint probabilities of all pairs, as a table." if name == "ernst" else ""
        )

    def outline(self) -> DesignOutline:
        psu: Codes = self._psus.codes
        groups = Labels(self._stratum[psu], self._frame.strata.levels)
        strata = len(np.unique(self._stratum))
        return DesignOutline(
            groups=groups,
            stratum=groups.codes,
            psu=psu,
            certain_psu=self._certain[psu],
            strata=strata,
            psus=len(self._rows),
        )
