"""The methods of `df.survey` that declare how a sample was drawn."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ..aliases import (
    Center,
    ColumnName,
    Columns,
    Joint,
    LonelyPsu,
    MethodName,
    PublishedMethod,
    Totals,
    TwoPhaseEstimator,
)
from ..api.design import Design
from ..checks.declarations import check_declaration
from ..designs.ordinary import OrdinaryDesign
from ..designs.pps.frame_layout import FrameColumns
from ..designs.pps.pps_design import PpsDesign
from ..designs.published import PublishedDesign
from ..designs.sampling_design import SamplingDesign
from ..designs.state import DesignState
from ..designs.stratification import Constant
from ..designs.two_phase.two_phase_design import TwoPhaseDesign
from ..designs.two_psu.two_psu_design import TwoPsuDesign
from ..errors import refuse
from ..inputs.codebook import Codebook
from ..inputs.table import Table


def _design(sampling_design: SamplingDesign, method: Any = None) -> Design:
    """Wrap a sampling design as a `Design`, with any codebook that the DataFrame carries."""
    check_declaration(sampling_design)
    table = sampling_design.table
    state = DesignState(sampling_design, table, codebook=Codebook.of_metadata(table.data.attrs))
    return Design(state.preferring(method))


class Declarations:
    """The methods that declare a design on a sample."""

    _data: pd.DataFrame

    def __call__(
        self,
        *,
        area: Columns | None = None,
        psu: Columns | None = None,
        industry: Columns | None = None,
        weight: ColumnName | None = None,
        size: ColumnName | None = None,
        frame: pd.DataFrame | None = None,
        frame_count: ColumnName | None = None,
        psu_prob: ColumnName | None = None,
        certainty: ColumnName | None = None,
        formula: str | None = None,
        strata: Columns | None = None,
        fpc: ColumnName | Constant | None = None,
        lonely_psu: LonelyPsu | None = None,
        method: MethodName | None = None,
        unit: Columns | None = None,
        subunit: Columns | None = None,
        unit_prob: ColumnName | None = None,
        unit_fpc: ColumnName | Constant | None = None,
        probability: ColumnName | None = None,
        psu_frame: pd.DataFrame | None = None,
    ) -> Design:
        """Declare a two-phase PPS sample or, without `industry`, an ordinary stratified one.

        The first is the design of Wang, Dorfman and Ernst (2004). For the second, R's equivalent
        is ``svydesign(..., nest=TRUE)``.

        Parameters
        ----------
        area : column name or list
            The first-phase strata. Give either `area` or `strata`.
        psu : column name or list
            The PSU within its stratum. In an ordinary design the default is one for each row.
        industry : column name or list
            The second-phase strata of the PPS design.
        weight : column name
            The final weight. An ordinary design without it takes N / n from `fpc`, or else 1.
        size : column name
            The measure of size of both phases.
        frame : DataFrame, optional
            Every population unit, the table from `summarize_frame`, or a table of summed sizes
            by area, PSU and industry. A Dask DataFrame is summarised.
        frame_count : column name, optional
            The count of units in that last kind of frame.
        psu_prob : column name, optional
            The first-phase probability. A frame implies it.
        certainty : column name, optional
            A binary variable that marks the units that were certain at the second phase. By default
            these are the units whose weight × psu_prob is within 0.001 of 1.
        formula : str, optional
            The working model's right-hand side. The default is the quadratic in size.
        strata : column name or list
            The first-phase strata. Give either `area` or `strata`.
        fpc : column name or Constant, optional
            In an ordinary design, the number of PSUs in the stratum's population, or their
            sampling fraction. A fraction that varies within a stratum is each PSU's own inclusion
            probability, as in a one-stage PPS sample. It gives Deville's (1999) variance.
        lonely_psu : {"error", "certain", "center", "collapse"}, optional
            What an ordinary design does with a stratum of one PSU: refuse it (the default), give
            it no variance, compare it with the mean of all PSUs, or "collapse" it: such strata are
            paired in sorted order, and a single one joins its neighbour.
        method : str, optional
            The default variance method.
        unit : column name or list, optional
            Rows that share this id within a PSU are one sampled unit: an establishment's jobs or
            years, or a household's people.
        subunit : column name or list, optional
            In the PPS design, the id of the elements, such as jobs, that were sampled within each
            unit. Without `subunit`, a unit's rows are taken to be all of its records.
        unit_prob : column name, optional
            The second-phase probability of the PPS design. With it, `weight` may be any final
            weight. Without it, `weight` is the design weight, and constant in a unit.
        unit_fpc : column name or Constant, optional
            The units in the PSU's population, or their sampling fraction, which adds the second
            stage's variance to an ordinary design. Without `unit`, each row is a unit.
        probability : column name, optional
            The probability of selection, in place of `weight` in an ordinary design.
        psu_frame : DataFrame, optional
            In the PPS design, the older frame from which the PSUs were drawn, if they were kept
            while the units came from `frame`. It needs only the area, PSU and size columns.

        Returns
        -------
        Design
            The sample with its design, on which the estimating methods are called.

        See Also
        --------
        two_phase : A sample of PSUs whose units were subsampled.
        two_psu : Two PSUs from each stratum, without replacement.
        replicated : A file with replicate weights.

        References
        ----------
        Wang, Dorfman and Ernst (2004). A new variance estimator for a two-phase restratified sample
        with PPS sampling at both phases.

        Särndal, C.-E., Swensson, B. and Wretman, J. (1992). Model Assisted Survey Sampling.
        Springer.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> frame = tp.example_frame()
        >>> columns = dict(area="area", psu="psu", industry="industry", size="employment")
        >>> sample = frame.survey.draw(**columns, n=20, seed=1)
        >>> sample.survey(**columns, weight="weight", frame=frame).methods[0]
        'hybrid'
        >>> sample.survey(**columns, weight="weight", psu_prob="psu_prob").methods[0]
        'residual'
        """
        table = Table.read(self._data, "sample")
        pps: dict[str, Any] = {"frame": frame, "frame_count": frame_count, "formula": formula}
        pps.update(psu_prob=psu_prob, certainty=certainty, subunit=subunit, unit_prob=unit_prob)
        pps.update(psu_frame=psu_frame)
        ordinary = {
            "fpc": fpc,
            "unit_fpc": unit_fpc,
            "probability": probability,
            "lonely_psu": lonely_psu,
        }
        if area is not None:
            refuse("A design with area=", strata=strata)
        if industry is None:
            refuse("An ordinary design, which has no industry=,", size=size, **pps)
            first = strata if area is None else area
            return _design(
                OrdinaryDesign(table, strata=first, psu=psu, weight=weight, unit=unit, **ordinary),
                method,
            )
        refuse("The PPS design, with industry=,", strata=strata, **ordinary)
        names = FrameColumns(area, psu, industry, size)
        return _design(PpsDesign(table, names, weight=weight, unit=unit, **pps), method)

    def two_phase(
        self,
        *,
        strata: Columns | None = None,
        psu: Columns | None = None,
        weight: ColumnName | None = None,
        fpc: ColumnName | Constant | None = None,
        restrata: Columns | None = None,
        sampled: ColumnName | None = None,
        estimator: TwoPhaseEstimator = "double_expansion",
        restrata_size: ColumnName | None = None,
        psu_count: ColumnName | None = None,
        method: MethodName | None = None,
    ) -> Design:
        """Declare a stratified sample of PSUs whose units were subsampled within new strata.

        This is the design of Kott (1990) and of Stukel and Kott. R's equivalent is ``twophase``.

        Parameters
        ----------
        strata : column name or list, optional
            The first-phase strata.
        psu : column name or list, optional
            The PSU within its stratum. The default is one for each row.
        weight : column name
            The first-phase weight. It may be left out when `fpc` is given.
        fpc : column name or Constant, optional
            The number of PSUs in the stratum's population, or their sampling fraction.
        restrata : column name or list, optional
            The second-phase strata, or weighting classes for nonresponse.
        sampled : column name
            A binary variable that marks the second-phase rows, on a file of all first-phase rows.
        estimator : {"double_expansion", "reweighted"}
            (2) or (3) of Stukel and Kott.
        restrata_size : column names
            For a file of second-phase rows alone: the first-phase units of each second-phase
            stratum, and the sampled PSUs of each first-phase stratum.
        psu_count : column names
            For a file of second-phase rows alone: the first-phase units of each second-phase
            stratum, and the sampled PSUs of each first-phase stratum.
        method : str, optional
            The default variance method.

        Returns
        -------
        Design
            The sample with its design, on which the estimating methods are called.

        See Also
        --------
        Design.kott_terms : The parts of Kott's variance.
        __call__ : The two-phase PPS design, and ordinary ones.

        References
        ----------
        Kott, P. S. (1990). Variance estimation when a first phase area sample is restratified.
        Survey Methodology, 16.

        Stukel, D. M. and Kott, P. S. Jackknife variance estimation under two-phase sampling: an
        empirical investigation.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> sample = tp.populations.labour_force_sample(tp.populations.labour_force(), 20, seed=1)
        >>> design = sample.survey.two_phase(
        ...     strata="stratum", psu="psu", weight="weight", restrata="age", sampled="sampled"
        ... )
        >>> design.total("employed")[["method", "n"]].values.tolist()
        [['kott', 100]]
        """
        first = {"strata": strata, "psu": psu, "weight": weight, "fpc": fpc, "psu_count": psu_count}
        second = {"restrata": restrata, "sampled": sampled, "restrata_size": restrata_size}
        return _design(
            TwoPhaseDesign(Table.read(self._data, "sample"), estimator, **first, **second), method
        )

    def two_psu(
        self,
        *,
        strata: Columns | None = None,
        psu: Columns | None = None,
        weight: ColumnName | None = None,
        size: ColumnName | None = None,
        frame: pd.DataFrame | None = None,
        joint: Joint = None,
        fpc: ColumnName | Constant | None = None,
        rotation: ColumnName | None = None,
        method: MethodName | None = None,
    ) -> Design:
        """Declare two PSUs from each stratum, drawn by size without replacement.

        The variances are (3.3) of Ernst, Huggins and Bailie (1986).

        Parameters
        ----------
        strata : column name or list
            The strata, named alike in the sample and the frame.
        psu : column name or list
            The PSU within its stratum, named alike in the sample and the frame.
        weight : column name
            The final weight.
        size : column name
            The frame's measure of size, from which Brewer–Durbin joint probabilities follow.
        frame : DataFrame
            One row for each population PSU. A stratum of one or two is self-representing.
        joint : DataFrame, mapping or column name, optional
            Joint probabilities to use instead. A table has the strata column and then one PSU,
            the other, and their probability; pairs left out are impossible. A mapping gives each
            stratum a square matrix. A column of the sample gives only the drawn pair's, which
            does not support "ernst".
        fpc : column name, optional
            The number of units in the PSU. Without it they count as drawn with replacement.
        rotation : column name, optional
            Labels in the frame for PSUs that were drawn as one rotation cluster.
        method : str, optional
            The default variance method.

        Returns
        -------
        Design
            The sample with its design, on which the estimating methods are called.

        See Also
        --------
        compare_two_psu : Compare the estimators on a frame.
        __call__ : Ordinary designs.

        References
        ----------
        Ernst, L. R., Huggins, V. J. and Bailie, D. E. (1986). Two new variance estimation
        techniques. Bureau of the Census, report RR-86/14.

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_twophase
        >>> frame = pd.DataFrame({"psu": [1, 2, 3, 4], "homes": [10, 20, 30, 40]})
        >>> sample = pd.DataFrame({"psu": [2, 2, 4, 4], "w": 25, "y": [1, 3, 4, 9]})
        >>> design = sample.survey.two_psu(psu="psu", weight="w", size="homes", frame=frame)
        >>> design.methods
        ('ernst', 'raj', 'fay_truncated')
        """
        table = Table.read(self._data, "sample")
        columns = {"strata": strata, "psu": psu, "weight": weight, "fpc": fpc}
        return _design(
            TwoPsuDesign(table, frame=frame, size=size, joint=joint, rotation=rotation, **columns),
            method,
        )

    def replicated(
        self,
        *,
        weight: ColumnName | None = None,
        replicates: str | re.Pattern[str] | Sequence[ColumnName] | None = None,
        method: PublishedMethod | None = None,
        k: float | None = None,
        scale: float | Sequence[float] | Totals | None = None,
        center: Center = "estimate",
        df: float | None = None,
        details: Mapping[str, Any] | None = None,
    ) -> Design:
        r"""Declare a file with published replicate weights. R's equivalent is ``svrepdesign``.

        Parameters
        ----------
        weight : column name
            The full-sample weight.
        replicates : list or regular expression
            The columns of full replicate weights. A pattern must match whole names.
        method : {"bhs", "fay", "jackknife", "half_jackknife", "sdr", "bootstrap"}, optional
            Sets the scale for R replicates: 1 / R, 1 / (R (1 − k)²), (R − 1) / R, 1, 4 / R and
            1 / R. A stratified jackknife needs `scale`. So do "restratified" and
            "hybrid_replicates", which `Design.recipe` supplies.
        k : float
            Fay's factors are `k` and ``2 - k``. It has no default, since a wrong one misleads.
        scale : number, sequence or Series, optional
            The coefficients in variance = Σ scale × (replicate − centre)², in place of the
            method's.
        center : {"estimate", "replicates"}
            Centre on the full-sample estimate, or on the mean of the replicates.
        df : float, optional
            The degrees of freedom. The default is the rank of the weights less one, as in R.
            A small domain gets fewer.
        details : mapping, optional
            The part of `Design.recipe` that holds what a scale cannot, such as a correction that
            differs by industry.

        Returns
        -------
        Design
            The sample with its design, on which the estimating methods are called.

        See Also
        --------
        Design.replicate : Build replicates from strata and PSUs.
        Design.recipe : These arguments, for replicates built here.

        References
        ----------
        Judkins, D. R. (1990). Fay's method for variance estimation. Journal of Official Statistics,
        6.

        Wolter, K. M. (2007). Introduction to Variance Estimation, 2nd ed. Springer.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> built = tp.example_design().replicate("fay")
        >>> published = built.to_frame().survey.replicated(
        ...     weight="weight", replicates=r"rep_\d+", method="fay", scale=built.scale
        ... )
        >>> round(published.mean("wages")["se"].item() / built.mean("wages")["se"].item(), 9)
        1.0
        """
        table = Table.read(self._data, "sample")
        design = PublishedDesign(
            table,
            weight=weight,
            replicates=replicates,
            method=method,
            k=k,
            scale=scale,
            center=center,
            df=df,
            details=details,
        )
        return _design(design)
