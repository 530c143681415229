"""The methods of `df.survey` that are used before there is a sample.

Those of a population frame draw samples from it, summarise it, and compare variance methods on it.
Those of a table of strata or of PSUs come from Ernst, Huggins and Bailie (1986).
"""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import pandas as pd

from ..aliases import (
    ColumnName,
    Columns,
    DegreesOfFreedom,
    Groups,
    Importance,
    Joint,
    Methods,
    SampleSize,
    Seed,
    Totals,
)
from ..designs.collapse.pairing import CensusStrata
from ..designs.pps.draw import Sampler
from ..designs.pps.frame import Frame
from ..designs.pps.frame_layout import FrameColumns, FrameLayout
from ..designs.pps.frame_summary import summarize_frame
from ..designs.selection import Selector
from ..designs.two_psu.two_psu_design import PairFrame
from ..errors import SurveyError, random_generator, refuse, require
from ..inputs.table import Table
from ..simulation.planning import plan_sample
from ..simulation.stratified import StratifiedSampler, plan_stratified
from ..simulation.study import OneStageScheme, Progress, Scheme, Study, TwoPhaseScheme, simulate
from ..variance.estimator import InferenceOptions


class PairingMethods:
    """The methods of a table of strata or of PSUs."""

    _data: pd.DataFrame

    def collapse(
        self,
        *,
        area: Columns | None = None,
        on: Columns | None = None,
        measure: ColumnName | None = None,
        importance: Importance = None,
        within: Columns | None = None,
        time_limit: float = 120,
    ) -> pd.DataFrame:
        """Pair one-PSU strata so that the collapsed variance has the least bias.

        This minimises (2.17) of Ernst, Huggins and Bailie (1986) exactly.

        Parameters
        ----------
        area : column name or list
            The stratum. The table has one row for each.
        on : column name or list
            Census totals that resemble the survey's variables.
        measure : column name, optional
            The measure of size A of (2.1). Pass the same to `Design.replicate`.
        importance : mapping or list, optional
            A multiplier for each variable of `on`. By default they count equally, each relative
            to its bias under a random pairing.
        within : column name or list, optional
            Regions, across which strata are not paired.
        time_limit : float, default 120
            Seconds after which the best pairing so far is returned, with a warning of its gap.

        Returns
        -------
        DataFrame
            One row for each stratum, in sorted order: the area column, `group` and `half` (1 or
            2). With an odd count, one group has one stratum in half 1 and two in half 2.

        See Also
        --------
        compare_pairings : The bias of this pairing beside others.
        Design.collapsed : Use the groups in a variance.

        References
        ----------
        Ernst, L. R., Huggins, V. J. and Bailie, D. E. (1986). Two new variance estimation
        techniques. Bureau of the Census, report RR-86/14.

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_twophase
        >>> strata = pd.DataFrame({"area": list("abcd"), "jobs": [10, 50, 12, 47]})
        >>> strata.survey.collapse(area="area", on="jobs")["group"].tolist()
        [1, 2, 1, 2]
        """
        return CensusStrata(
            self._data, area=area, on=on, measure=measure, importance=importance, within=within
        ).collapse(time_limit)

    def compare_pairings(
        self,
        *,
        area: Columns | None = None,
        on: Columns | None = None,
        measure: ColumnName | None = None,
        importance: Importance = None,
        within: Columns | None = None,
        size: ColumnName | None = None,
        pairing: pd.DataFrame | None = None,
        time_limit: float = 120,
    ) -> pd.DataFrame:
        """Compare the bias of pairings, as Tables 2.1 and 2.2 of Ernst, Huggins and Bailie do.

        Parameters
        ----------
        area : column name or list
            The stratum. The table has one row for each.
        on : column name or list
            Census totals that resemble the survey's variables.
        measure : column name, optional
            The measure of size A of (2.1). Pass the same to `Design.replicate`.
        importance : mapping or list, optional
            A multiplier for each variable of `on`. By default they count equally, each relative
            to its bias under a random pairing.
        within : column name or list, optional
            Regions, across which strata are not paired.
        size : column name, optional
            What the pairing by size sorts on. The default is `measure`, or else the first of `on`.
        pairing : DataFrame, optional
            A stored table from `collapse`, to evaluate on this data.
        time_limit : float, default 120
            Seconds after which the best pairing so far is returned, with a warning of its gap.

        Returns
        -------
        DataFrame
            One row: `optimal`, `lower_bound` (from the assignment problem), `size_order`, `random`
            (its expected value) and, with `pairing`, `stored`. An unrestricted random pairing is 1.

        See Also
        --------
        collapse : The best pairing.

        References
        ----------
        Ernst, L. R., Huggins, V. J. and Bailie, D. E. (1986). Two new variance estimation
        techniques. Bureau of the Census, report RR-86/14.

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_twophase
        >>> strata = pd.DataFrame({"area": list("abcd"), "jobs": [10, 50, 12, 47]})
        >>> strata.survey.compare_pairings(area="area", on="jobs").round(3).iloc[0].to_dict()
        {'optimal': 0.007, 'lower_bound': 0.007, 'size_order': 0.007, 'random': 1.0}
        """
        census = CensusStrata(
            self._data, area=area, on=on, measure=measure, importance=importance, within=within
        )
        return census.compare(size, pairing, time_limit)

    def compare_two_psu(
        self,
        *,
        strata: Columns | None = None,
        psu: Columns | None = None,
        size: ColumnName | None = None,
        joint: Joint = None,
        rotation: ColumnName | None = None,
    ) -> pd.DataFrame:
        """Compare CU, UU and CB on a frame of PSUs, as Table 3.1 of Ernst, Huggins and Bailie does.

        Parameters
        ----------
        strata : column name or list, optional
            The strata. The table has one row for each population PSU.
        psu : column name or list
            The PSU within its stratum.
        size : column name
            The measure of size, from which Brewer–Durbin joint probabilities follow.
        joint : DataFrame or mapping, optional
            Joint probabilities to use instead. A table has the strata column and then one PSU,
            the other, and their probability. A mapping gives each stratum a square matrix.
        rotation : column name, optional
            Labels for PSUs that are drawn as one rotation cluster.

        Returns
        -------
        DataFrame
            For each method, V(W) of (3.22) and the bias of (3.23), each summed over the strata,
            and their mean squared error.

        See Also
        --------
        two_psu : Declare a sample from this frame.

        References
        ----------
        Ernst, L. R., Huggins, V. J. and Bailie, D. E. (1986). Two new variance estimation
        techniques. Bureau of the Census, report RR-86/14.

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_twophase
        >>> frame = pd.DataFrame({"psu": [1, 2, 3, 4], "homes": [10, 20, 30, 40]})
        >>> table = frame.survey.compare_two_psu(psu="psu", size="homes").set_index("procedure")
        >>> bool(table.variance["CU"] < table.variance["UU"])
        True
        """
        table = Table.read(self._data, "frame", keep=False)
        return PairFrame(
            table, strata=strata, psu=psu, size=size, joint=joint, rotation=rotation
        ).compare()


def _names(purpose: str, **columns: Any) -> FrameColumns:
    """Gather the four columns of the PPS design, and refuse a call that leaves one out."""
    require(purpose, **columns)
    return FrameColumns(**columns)


class FrameMethods:
    """The methods of a population frame, which has one row for each unit."""

    _data: pd.DataFrame

    def draw(
        self,
        *,
        area: Columns | None = None,
        psu: Columns | None = None,
        industry: Columns | None = None,
        size: ColumnName | None = None,
        n: SampleSize = None,
        seed: Seed = None,
        order: Columns | None = None,
        strata: Columns | None = None,
        prn: ColumnName | None = None,
        rotate: float | None = None,
        psus: pd.DataFrame | None = None,
    ) -> pd.DataFrame:
        """Draw a two-phase PPS sample from a frame, or with `strata` a stratified one.

        In the first, one PSU is drawn from each area in proportion to size. Units are then drawn
        within each industry by systematic PPS from a randomly ordered list: (1) to (3) of Wang,
        Dorfman and Ernst (2004). In the second, a stratum's units all have the same chance or, with
        `size`, chances in proportion to it. A unit whose chance would pass 1 is certain.

        Parameters
        ----------
        area : column name or list
            The first-phase stratum of each unit.
        psu : column name or list
            The PSU within its area.
        industry : column name or list
            The second-phase stratum.
        size : column name
            The measure of size to which both phases' probabilities are proportional.
        n : int or mapping
            The sample size in each industry or stratum.
        seed : int or Generator, optional
            The same seed gives the same draws. Without one, each call draws afresh.
        order : column name or list, optional
            Sort each industry's list by these columns. Ties stay in random order.
        strata : column name or list
            The strata of a one-stage sample, in place of `area`, `psu` and `industry`. With `size`
            it is a PPS sample, and without it a simple random one.
        prn : column name, optional
            Permanent random numbers between 0 and 1, which then decide the units by Rosén's (1997)
            Pareto sampling. Samples from successive frames overlap as much as they can.
        rotate : float, optional
            With `prn`, the share of the first sample that has been replaced by now: 0, then 0.2,
            then 0.4 for a fifth each period. Certainty units stay.
        psus : DataFrame, optional
            An earlier two-phase sample. Its PSUs and their `psu_prob` are kept, and only the second
            phase is drawn from this frame. Declare the result with ``psu_frame=``.

        Returns
        -------
        DataFrame
            The sampled rows under the frame's index, with `weight`, `psu_prob` and `unit_prob`. A
            stratified sample has no `psu_prob`, and its `unit_prob` serves as `fpc`.

        See Also
        --------
        plan : The precision to expect.
        simulate : Draw many samples.

        References
        ----------
        Wang, Dorfman and Ernst (2004). A new variance estimator for a two-phase restratified sample
        with PPS sampling at both phases.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> frame = tp.example_frame()
        >>> sample = frame.survey.draw(
        ...     area="area", psu="psu", industry="industry", size="employment", n=20, seed=1
        ... )
        >>> round(sample["weight"] @ sample["employment"]) == int(frame["employment"].sum())
        True
        """
        table, generator = Table.read(self._data, "frame", keep=False), random_generator(seed)
        selection = {"order": order, "prn": prn, "rotate": rotate}
        if strata is not None:
            refuse("A stratified sample", area=area, psu=psu, industry=industry, psus=psus)
            return StratifiedSampler(table, strata, size, n, **selection).draw(generator)
        names = _names("draw()", area=area, psu=psu, industry=industry, size=size)
        selector = Selector(table, **selection)
        return Sampler(table, names, FrameLayout(table, names), n, selector, psus).draw(generator)

    def plan(
        self,
        y: Columns,
        *,
        area: Columns | None = None,
        psu: Columns | None = None,
        industry: Columns | None = None,
        size: ColumnName | None = None,
        n: SampleSize = None,
        cv: float | None = None,
        strata: Columns | None = None,
        response: float | Totals | None = None,
    ) -> pd.DataFrame:
        """Work out the precision of a total from a sample of this frame, with no simulation.

        The first phase's variance is (12) of Wang, Dorfman and Ernst (2004). The second phase's is
        Hájek's, averaged over the PSUs that might be drawn. With `strata`, the sample is stratified
        instead, and gets Neyman's allocation, with at least two units from each stratum.

        Parameters
        ----------
        y : column name or list
            Outcomes that are known on the frame, such as last year's.
        area : column name or list
            The first-phase stratum of each unit.
        psu : column name or list
            The PSU within its area.
        industry : column name or list
            The second-phase stratum.
        size : column name
            The measure of size to which both phases' probabilities are proportional.
        n : int or mapping
            The number to draw in each industry. With `strata`, a single number is that of the
            whole sample, which is then shared out.
        cv : float, optional
            In place of `n`: a target for the standard error over the total.
        strata : column name or list
            The strata of a one-stage sample, in place of `area`, `psu` and `industry`. With `size`
            it is a PPS sample, and without it a simple random one.
        response : float or mapping, optional
            The expected response rate, in all industries or strata or in each.

        Returns
        -------
        DataFrame
            A row for each industry and one for "All": `variable`, `n`, the expected `cv`, and
            `cv_floor`, which the first phase sets however large n is. Given `cv`, each row has the
            least `n` that reaches it for that row's total, or NaN where none does.
            `n_for_overall` then shares the last row's n among the industries. With `strata`, `n` is
            always the allocation for the overall total, and `units` counts the frame's.

        See Also
        --------
        simulate : Measure the precision by drawing.
        draw : Draw one sample.

        References
        ----------
        Wang, Dorfman and Ernst (2004). A new variance estimator for a two-phase restratified sample
        with PPS sampling at both phases.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> planned = tp.example_frame().survey.plan(
        ...     "wages", area="area", psu="psu", industry="industry", size="employment", n=20
        ... )
        >>> int(planned["n"].iloc[-1]), bool((planned["cv"] > planned["cv_floor"]).all())
        (120, True)
        """
        if (n is None) == (cv is None):
            raise SurveyError(
                "plan() takes either n=, to find its cv, or cv=, to find the n that reaches it."
            )
        table = Table.read(self._data, "frame", keep=False)
        if strata is not None:
            refuse("A stratified sample", area=area, psu=psu, industry=industry)
            return plan_stratified(table, strata, y, n=n, cv=cv, response=response, size=size)
        names = _names("plan()", area=area, psu=psu, industry=industry, size=size)
        return plan_sample(table, names, y, n=n, cv=cv, response=response)

    def summarize_frame(
        self,
        *,
        area: Columns | None = None,
        psu: Columns | None = None,
        industry: Columns | None = None,
        size: ColumnName | None = None,
        formula: str | None = None,
        by: Columns | None = None,
    ) -> pd.DataFrame:
        """Reduce a frame to the small table that stands in for it, as `tp.summarize_frame` does.

        Parameters
        ----------
        area : column name or list
            The first-phase stratum of each unit.
        psu : column name or list
            The PSU within its area.
        industry : column name or list
            The second-phase stratum.
        size : column name
            The measure of size to which both phases' probabilities are proportional.
        formula : str, optional
            The working model; the default is the quadratic in size. Pass the same formula again
            when the design is declared.
        by : column name or list, optional
            Further columns to keep apart, so that domains on them can use the frame.

        Returns
        -------
        DataFrame
            One row for each area, PSU, industry and `by` group, to pass as ``frame=``. It has the
            summed size, `frame_units`, ``sum[term]`` for each further term, and `frame_model`.

        See Also
        --------
        pandas_twophase.summarize_frame : The same for chunks, or a Dask DataFrame.

        References
        ----------
        Wang, Dorfman and Ernst (2004). A new variance estimator for a two-phase restratified sample
        with PPS sampling at both phases.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> summary = tp.example_frame().survey.summarize_frame(
        ...     area="area", psu="psu", industry="industry", size="employment"
        ... )
        >>> list(summary.columns[3:])
        ['employment', 'frame_units', 'sum[I(employment ** 2)]', 'frame_model']
        """
        columns = {"area": area, "psu": psu, "industry": industry, "size": size}
        return summarize_frame(self._data, **columns, formula=formula, by=by)

    def simulate(
        self,
        y: Columns,
        x: Columns | None = None,
        *,
        area: Columns | None = None,
        psu: Columns | None = None,
        industry: Columns | None = None,
        size: ColumnName | None = None,
        n: SampleSize = None,
        method: Methods = None,
        runs: int = 1000,
        seed: Seed = None,
        by: Columns | None = None,
        where: str | None = None,
        formula: str | None = None,
        level: float = 0.95,
        df: DegreesOfFreedom = None,
        executor: Executor | None = None,
        progress: Progress = True,
        order: Columns | None = None,
        q: float | Sequence[float] | None = None,
        groups: Groups = None,
        weighted_by: ColumnName | None = None,
        strata: Columns | None = None,
    ) -> pd.DataFrame:
        """Draw many samples from a frame, and measure how each method's standard errors hold.

        Parameters
        ----------
        y : column name or list
            The outcomes, whose totals are studied.
        x : column name or list, optional
            Denominators, for the ratios of `y` to these in place of its totals.
        area : column name or list
            The first-phase stratum of each unit.
        psu : column name or list
            The PSU within its area.
        industry : column name or list
            The second-phase stratum.
        size : column name
            The measure of size to which both phases' probabilities are proportional.
        n : int or mapping
            The sample size in each industry or stratum.
        method : str or list, optional
            The default is every method of the design.
        runs : int, default 1000
            The number of samples.
        seed : int or Generator, optional
            The same seed gives the same draws. Without one, each call draws afresh.
        by : column name or list, optional
            Study each group of these columns.
        where : str, optional
            A domain, as a query string.
        formula : str, optional
            The working model of the hybrid methods, as the right-hand side of a patsy formula.
        level : float, default 0.95
            The confidence level.
        df : {"effective", "design", "domain"} or float, optional
            The rule for the degrees of freedom, or their number. ``np.inf`` gives normal intervals.
        executor : concurrent.futures.Executor, optional
            The executor that carries out the runs. The result for a seed is the same with or
            without one.
        progress : bool or callable, default True
            Show a count on standard error, or call ``progress(done, runs)``.
        order : column name or list, optional
            Sort each industry's list by these columns. Ties stay in random order.
        q : float or list, optional
            Study these quantiles of `y`, in place of its total.
        groups : column name or DataFrame, optional
            Groups of alike areas, which each sample's `Design.group_areas` is given.
        weighted_by : column name, optional
            With `q`, each row counts in proportion to this, such as its workers.
        strata : column name or list, optional
            The strata of a one-stage sample, in place of `area`, `psu` and `industry`. With `size`
            it is a PPS sample, and without it a simple random one.

        Returns
        -------
        DataFrame
            For each domain, variable and method: `truth`, `bias`, `true_se`, `mean_se` (the root
            of the mean variance), `se_ratio`, `stability` (the variance's root mean squared error
            over the true variance), `coverage`, `ci_length`, `warned` (the share of runs in which
            the method warned), `runs` (those that gave a variance), and ``*_mc_error`` columns.

        See Also
        --------
        plan : The precision, with no simulation.
        plot.simulation : Draw the result.

        References
        ----------
        Wang, Dorfman and Ernst (2004). A new variance estimator for a two-phase restratified sample
        with PPS sampling at both phases.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> result = tp.example_frame().survey.simulate(
        ...     "wages", area="area", psu="psu", industry="industry", size="employment",
        ...     n=20, method=["hybrid", "bhs"], runs=50, seed=1, progress=False,
        ... )
        >>> (result["se_ratio"] > 2).tolist()
        [False, True]
        """
        scheme: Scheme
        if strata is None:
            names = _names("simulate()", area=area, psu=psu, industry=industry, size=size)
            scheme = TwoPhaseScheme(Frame(self._data, names), n, order, groups)
        else:
            refuse("A stratified sample", area=area, psu=psu, industry=industry, groups=groups)
            scheme = OneStageScheme(Table.read(self._data, "frame"), strata, size, n, order)
        study = Study(
            scheme,
            variables=(y, x),
            by=by,
            where=where,
            formula=formula,
            asked=InferenceOptions(level=level, df=df),
            q=q,
            weighted_by=weighted_by,
        )
        return simulate(
            study, method=method, runs=runs, seed=seed, executor=executor, progress=progress
        )
