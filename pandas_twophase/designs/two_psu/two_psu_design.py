"""Two PSUs from each stratum, drawn in proportion to size and without replacement."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Codes, Floats, members
from ...errors import SurveyError, require, warn
from ...inputs.columns import Labels, combine
from ...inputs.table import Table
from ...psus.clustering import Clustering
from ...psus.declared import DeclaredPsus, VarianceStrata
from ...psus.strata import ResponseLevel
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
from .ernst import ESTIMATORS, TwoPsu
from .psu_frame import PairFrame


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
