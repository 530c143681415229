"""`summary`: many columns in one table, for the whole sample and across groups."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

import pandas as pd

from ..aliases import (
    Columns,
    DegreesOfFreedom,
    MethodName,
    ProportionInterval,
    SummaryStatistic,
    Where,
)
from ..core.analyses import Analysable, DomainChoice
from ..core.summary import Summary, summarise_sample
from ..inputs.codebook import Codebook
from ..inputs.table import Table
from ..variance.estimator import LEVEL, InferenceOptions


class SummaryMethod(Analysable):
    """The method `summary`, which describes many columns at once."""

    __slots__ = ()

    def summary(
        self,
        columns: Columns | Mapping[Any, SummaryStatistic] | None = None,
        across: Columns | None = None,
        *,
        where: Where = None,
        compare: bool = False,
        method: MethodName | None = None,
        level: float = LEVEL,
        df: DegreesOfFreedom = None,
        interval: ProportionInterval = "logit",
        normalize: Literal["columns", "index"] = "columns",
    ) -> pd.DataFrame:
        """Describe many columns at once: a first look, a paper's Table 1, or a tab book.

        A column's type decides what it gets. A number gets its `mean`, `std` and quartiles. Text
        or a category gets the `proportion` of each level, and True and False that of True. The
        figures are those that these methods give.

        Parameters
        ----------
        columns : column name, list or mapping, optional
            The default is all but those of the design and of `across`, ids, and text with over 60
            levels. Dates, free text and columns that cannot be estimated are always left out. One
            warning names whatever was. A mapping gives each column its statistic, whatever its
            type: "mean" with the standard deviation, "median" with the quartiles, or "proportion".
            The mean or median of a variable that `label` made categorical is that of its codes.
        across : column name or list, optional
            After the whole sample, repeat the summary in the groups of each of these on its own.
        where : str, mask or function, optional
            The domain. The design stays whole.
        compare : bool, default False
            Test each column against each of `across`, and each pair of their groups.
        method : str, optional
            One variance method. The default is the design's.
        level : float, default 0.95
            The confidence level. `above` marks differences at 1 − level.
        df : float or {"effective", "domain", "design"}, optional
            The degrees of freedom, or the rule that counts them.
        interval : {"logit", "beta"}, default "logit"
            The interval of a share. "beta" is Korn and Graubard's.
        normalize : {"columns", "index"}, default "columns"
            "index" gives row percentages: how each level splits across the groups that have a
            label. The rows for the whole sample stay as they are.

        Returns
        -------
        DataFrame
            One row for each group, column and figure. `across` and `group` name the group, as
            text, and are "All" for the whole sample. Then come the columns of any estimate, with
            `level`, `q` and `missing`, the group's rows that have no value.

            `compare` adds `p_value`, from `chisq` for categorical and binary variables and from
            `wald` for numbers. It also adds `above`: the groups of the same `across` column that
            this mean or share significantly exceeds. Holm's correction covers all pairs of those
            groups, for each mean or share on its own. Rows with no group take no part in either. A
            "median" is tested by `ranktest`. With two groups, `smd` is the second's mean less the
            first's, over the root of their mean variance. For a categorical variable it is Yang and
            Dalton's distance.

            `weighted_base` and `effective_base` are the weighted and Kish's effective number of the
            group's rows that have a value. `weighted_size` and `effective_size` count all its rows.
            `reported_as` is the statistic that a mapping named. A row percentage has `normalize`
            set to "index". Its `n` counts the level, and `base` the group's rows with a value.

        See Also
        --------
        SurveyAccessor.table : Lays a summary out as a Table 1 or a tab book.
        SurveyAccessor.to_excel : Writes that to a workbook.
        agg : Statistics of your own choice.

        References
        ----------
        Holm, S. (1979). A simple sequentially rejective multiple test procedure. Scandinavian
        Journal of Statistics 6, 65–70.

        Yang, D. and Dalton, J. E. (2012). A unified approach to measuring the effect size between
        two groups using SAS. SAS Global Forum, paper 335-2012.

        Examples
        --------
        >>> import pandas_twophase as tp
        >>> people = tp.populations.health_survey()
        >>> design = people.survey(strata="stratum", psu="psu", weight="weight")
        >>> found = design.summary("diabetes", across="age_group", compare=True)
        >>> found[["group", "estimate", "above"]].round(2)
           group  estimate         above
        0    All      0.10
        1  20-39      0.04
        2  40-59      0.10         20-39
        3    60+      0.21  20-39, 40-59
        """
        options = InferenceOptions(level=level, df=df, method=method)
        design: Any = self
        renamed = {}
        if isinstance(columns, Mapping):
            # The codes go into columns of their own, since `where` may need the words.
            for name, codes in _averaged_codes(columns, *self._known()).items():
                renamed[name] = f"{name} (codes)"
                design = design.assign(**{renamed[name]: partial(_as_codes, name, codes)})
            columns = {renamed.get(name, name): each for name, each in columns.items()}
        result = design._summarise(
            Summary(
                columns=columns,
                across=across,
                where=where,
                compare=compare,
                interval=interval,
                options=options,
                normalize=normalize,
            )
        )
        if renamed:
            result["variable"] = result["variable"].replace({v: k for k, v in renamed.items()})
        return result

    def _known(self) -> tuple[Table, Codebook]:
        """Give a table that has the columns' types, and the codebook."""
        state = self._analyser().reader(DomainChoice()).state
        return state.table, state.codebook

    def _summarise(self, summary: Summary) -> pd.DataFrame:
        return summarise_sample(summary, self._analyser())


def _averaged_codes(
    statistics: Mapping[Any, str], table: Table, codebook: Codebook
) -> dict[Any, dict[Any, Any]]:
    """For each labelled categorical whose mean or median is wanted, give the code of each word."""
    found = {
        name: codebook.codings[name].codes_of(table.data[name])
        for name, statistic in statistics.items()
        if statistic in ("mean", "median") and name in codebook.codings and name in table
    }
    return {name: codes for name, codes in found.items() if codes is not None}


def _as_codes(name: Any, codes: dict[Any, Any], data: pd.DataFrame) -> pd.Series:
    """Turn the words of a labelled column back into its numeric codes."""
    return data[name].map(codes).astype(float)
