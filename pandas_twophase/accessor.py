"""`df.survey`: passes names on, and computes nothing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import pandas as pd

from .collapse.pairing import Census
from .columns.table import Table
from .designs.design import Design
from .designs.ordinary import OrdinaryPlan
from .designs.pair_frame import PairFrame
from .designs.plan import Plan
from .designs.pps import PpsPlan
from .designs.published import PublishedPlan
from .designs.state import State
from .designs.two_phase import TwoPhasePlan
from .designs.two_psu import TwoPsuPlan
from .errors import refuse, require
from .frame.frame import Frame
from .frame.layout import Layout, Names
from .frame.summary import summarize_frame
from .inference import Reporting
from .sampling import Sampler, random_generator
from .simulation.study import Progress, Study, simulate


def _design(plan: Plan) -> Design:
    return Design(State(plan, plan.table))


def _names(purpose: str, **columns: Any) -> Names:
    require(purpose, **columns)
    return Names(**columns)


@pd.api.extensions.register_dataframe_accessor("survey")
class SurveyAccessor:
    """Declares designs on a sample, and has verbs for a frame or a table of strata.

    It holds no state and never changes its DataFrame.

    Examples
    --------
    >>> import pandas as pd
    >>> import pandas_twophase
    >>> pd.DataFrame({"y": [1, 2, 6]}).survey().mean("y")["estimate"].item()
    3.0
    """

    def __init__(self, data: pd.DataFrame) -> None:
        self._data = data

    def __call__(
        self,
        *,
        area: Any = None,
        psu: Any = None,
        industry: Any = None,
        weight: Any = None,
        size: Any = None,
        frame: pd.DataFrame | None = None,
        frame_count: Any = None,
        psu_prob: Any = None,
        certainty: Any = None,
        formula: str | None = None,
        strata: Any = None,
        fpc: Any = None,
        lonely_psu: str | None = None,
    ) -> Design:
        """Declare a two-phase PPS sample or, without `industry`, an ordinary stratified one.

        The first is the design of Wang, Dorfman and Ernst (2004). For the second, R's equivalent
        is ``svydesign(..., nest=TRUE)``.

        Parameters
        ----------
        area, strata : column name or list
            The first-phase strata. Give one of the two.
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
            by area, PSU and industry.
        frame_count : column name, optional
            The count of units in that last kind of frame.
        psu_prob : column name, optional
            The first-phase probability. A frame implies it.
        certainty : column name, optional
            Flags the units that were certain at the second phase. By default these are the units
            whose weight × psu_prob is within 0.001 of 1.
        formula : str, optional
            The working model's right-hand side. The default is the quadratic in size.
        fpc : column name, optional
            The number of PSUs in the stratum's population, in an ordinary design.
        lonely_psu : {"error", "certain", "center", "collapse"}, optional
            What an ordinary design does with a stratum of one PSU: refuse it (the default), give
            it no variance, compare it with the mean of all PSUs, or join it to a neighbour.

        Returns
        -------
        Design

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
        pps = {"frame": frame, "frame_count": frame_count, "psu_prob": psu_prob}
        pps.update(certainty=certainty, formula=formula)
        if area is not None:
            refuse("A design with area=", strata=strata)
        first = strata if area is None else area
        if industry is None:
            refuse("An ordinary design, which has no industry=,", size=size, **pps)
            return _design(OrdinaryPlan(table, first, psu, weight, fpc, lonely_psu))
        refuse("The PPS design, with industry=,", strata=strata, fpc=fpc, lonely_psu=lonely_psu)
        return _design(PpsPlan(table, Names(area, psu, industry, size), weight, **pps))

    def two_phase(
        self,
        *,
        strata: Any = None,
        psu: Any = None,
        weight: Any = None,
        fpc: Any = None,
        restrata: Any = None,
        sampled: Any = None,
        estimator: str = "double_expansion",
        restrata_size: Any = None,
        psu_count: Any = None,
    ) -> Design:
        """Declare a stratified sample of PSUs whose units were subsampled within new strata.

        This is the design of Kott (1990) and of Stukel and Kott. R's equivalent is ``twophase``.

        Parameters
        ----------
        strata, psu, fpc : column names, optional
            The first phase, as in an ordinary design.
        weight : column name
            The first-phase weight. It may be left out when `fpc` is given.
        restrata : column name or list, optional
            The second-phase strata, or weighting classes for nonresponse.
        sampled : column name
            The second-phase flag, on a file of all first-phase rows.
        estimator : {"double_expansion", "reweighted"}
            (2) or (3) of Stukel and Kott.
        restrata_size, psu_count : column names
            For a file of second-phase rows alone: the first-phase units of each second-phase
            stratum, and the sampled PSUs of each first-phase stratum.

        Returns
        -------
        Design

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
        return _design(TwoPhasePlan(Table.read(self._data, "sample"), estimator, **first, **second))

    def two_psu(
        self,
        *,
        strata: Any = None,
        psu: Any = None,
        weight: Any = None,
        size: Any = None,
        frame: pd.DataFrame | None = None,
        joint: Any = None,
        fpc: Any = None,
        rotation: Any = None,
    ) -> Design:
        """Declare two PSUs from each stratum, drawn by size without replacement.

        The variances are (3.3) of Ernst, Huggins and Bailie (1986).

        Parameters
        ----------
        strata, psu : column name or list
            In both the sample and the frame.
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

        Returns
        -------
        Design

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
        return _design(TwoPsuPlan(table, frame, size, joint, rotation, **columns))

    def replicated(
        self,
        *,
        weight: Any = None,
        replicates: Any = None,
        method: str | None = None,
        k: float | None = None,
        scale: Any = None,
        center: str = "estimate",
        df: float | None = None,
    ) -> Design:
        """Declare a file with published replicate weights. R's equivalent is ``svrepdesign``.

        Parameters
        ----------
        weight : column name
            The full-sample weight.
        replicates : list or regular expression
            The columns of full replicate weights. A pattern must match whole names.
        method : {"bhs", "fay", "jackknife", "half_jackknife", "sdr", "bootstrap"}, optional
            Sets the scale for R replicates: 1 / R, 1 / (R (1 − k)²), (R − 1) / R, 1, 4 / R and
            1 / R. A stratified jackknife needs `scale`.
        k : float
            Fay's factors are `k` and ``2 - k``. It has no default, since a wrong one misleads.
        scale : number, sequence or Series, optional
            The coefficients in variance = Σ scale × (replicate − centre)², in place of its own.
        center : {"estimate", "replicates"}
            Centre on the full-sample estimate, or on the mean of the replicates.
        df : float, optional
            The degrees of freedom. The default is the rank of the weights less one, as in R.

        Returns
        -------
        Design

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> built = tp.example_design().replicate("fay")
        >>> published = built.to_frame().survey.replicated(
        ...     weight="weight", replicates=r"rep_\\d+", method="fay", scale=built.scale
        ... )
        >>> round(published.mean("wages")["se"].item() / built.mean("wages")["se"].item(), 9)
        1.0
        """
        table = Table.read(self._data, "sample")
        return _design(PublishedPlan(table, weight, replicates, method, k, scale, center, df))

    def draw(
        self,
        *,
        area: Any = None,
        psu: Any = None,
        industry: Any = None,
        size: Any = None,
        n: int | Mapping[Any, int] | None = None,
        seed: Any = None,
    ) -> pd.DataFrame:
        """Draw a sample from a frame, by (1) to (3) of Wang, Dorfman and Ernst (2004).

        One PSU is drawn from each area in proportion to size. Units are then drawn within each
        industry by systematic PPS from a randomly ordered list.

        Parameters
        ----------
        area, psu, industry, size : column names
            As in ``df.survey(...)``.
        n : int or mapping
            The sample size in each industry.
        seed : int or Generator, optional

        Returns
        -------
        DataFrame
            The sampled rows under the frame's index, with `weight`, `psu_prob` and `unit_prob`.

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
        names = _names("draw()", area=area, psu=psu, industry=industry, size=size)
        table = Table.read(self._data, "frame", keep=False)
        return Sampler(table, names, Layout(table, names), n).draw(random_generator(seed))

    def summarize_frame(
        self,
        *,
        area: Any = None,
        psu: Any = None,
        industry: Any = None,
        size: Any = None,
        formula: str | None = None,
        by: Any = None,
    ) -> pd.DataFrame:
        """Reduce a frame to the small table that stands in for it, as `tp.summarize_frame` does.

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
        y: Any,
        x: Any = None,
        *,
        area: Any = None,
        psu: Any = None,
        industry: Any = None,
        size: Any = None,
        n: int | Mapping[Any, int] | None = None,
        method: str | Sequence[str] | None = None,
        runs: int = 1000,
        seed: Any = None,
        by: Any = None,
        where: str | None = None,
        formula: str | None = None,
        level: float = 0.95,
        df: float | None = None,
        executor: Executor | None = None,
        progress: Progress = True,
    ) -> pd.DataFrame:
        """Draw many samples from a frame, and measure how each method's standard errors hold.

        Parameters
        ----------
        y, x : column name or list
            The totals of `y`, or with `x` the ratios to it.
        area, psu, industry, size, n, seed
            As in `draw`.
        method : str or list, optional
            The default is every method of the PPS design.
        runs : int, default 1000
            The number of samples.
        by, where, formula, level, df
            As in `Design.total`; `where` must be a query string.
        executor : concurrent.futures.Executor, optional
            Shares the runs out. The result for a seed is the same with or without one.
        progress : bool or callable, default True
            Show a count on standard error, or call ``progress(done, runs)``.

        Returns
        -------
        DataFrame
            For each domain, variable and method: `truth`, `bias`, `true_se`, `mean_se` (the root
            of the mean variance), `se_ratio`, `stability` (the variance's root mean squared error
            over the true variance), `coverage`, `ci_length`, `warned` (the share of runs in which
            the method warned), `runs` (those that gave a variance), and ``*_mc_error`` columns.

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
        names = _names("simulate()", area=area, psu=psu, industry=industry, size=size)
        study = Study(Frame(self._data, names), n, (y, x), by, where, formula, Reporting(level, df))
        return simulate(study, method, runs, seed, executor, progress)

    def collapse(
        self,
        *,
        area: Any = None,
        on: Any = None,
        measure: Any = None,
        importance: Any = None,
        within: Any = None,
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

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_twophase
        >>> strata = pd.DataFrame({"area": list("abcd"), "jobs": [10, 50, 12, 47]})
        >>> strata.survey.collapse(area="area", on="jobs")["group"].tolist()
        [1, 2, 1, 2]
        """
        return Census(self._data, area, on, measure, importance, within).collapse(time_limit)

    def compare_pairings(
        self,
        *,
        area: Any = None,
        on: Any = None,
        measure: Any = None,
        importance: Any = None,
        within: Any = None,
        size: Any = None,
        pairing: pd.DataFrame | None = None,
        time_limit: float = 120,
    ) -> pd.DataFrame:
        """Compare the bias of pairings, as Tables 2.1 and 2.2 of Ernst, Huggins and Bailie do.

        Parameters
        ----------
        area, on, measure, importance, within, time_limit
            As in `collapse`.
        size : column name, optional
            What the pairing by size sorts on. The default is `measure`, or else the first of `on`.
        pairing : DataFrame, optional
            A stored table from `collapse`, to score on this data.

        Returns
        -------
        DataFrame
            One row: `optimal`, `lower_bound` (from the assignment problem), `size_order`, `random`
            (its expected value) and, with `pairing`, `stored`. An unrestricted random pairing is 1.

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_twophase
        >>> strata = pd.DataFrame({"area": list("abcd"), "jobs": [10, 50, 12, 47]})
        >>> strata.survey.compare_pairings(area="area", on="jobs").round(3).iloc[0].to_dict()
        {'optimal': 0.007, 'lower_bound': 0.007, 'size_order': 0.007, 'random': 1.0}
        """
        census = Census(self._data, area, on, measure, importance, within)
        return census.compare(size, pairing, time_limit)

    def compare_two_psu(
        self,
        *,
        strata: Any = None,
        psu: Any = None,
        size: Any = None,
        joint: Any = None,
        rotation: Any = None,
    ) -> pd.DataFrame:
        """Compare CU, UU and CB on a frame of PSUs, as Table 3.1 of Ernst, Huggins and Bailie does.

        Parameters
        ----------
        strata, psu, size, joint, rotation
            As in `two_psu`.

        Returns
        -------
        DataFrame
            For each method, V(W) of (3.22) and the bias of (3.23), each summed over the strata,
            and their mean squared error.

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
        return PairFrame(table, strata, psu, size, joint, rotation).compare()
