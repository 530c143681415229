"""The methods that protect a table's contributors: `protect` and `audit`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..aliases import By, ColumnName, Columns, Methods, Where
from ..arrays import Floats, scatter
from ..confidentiality.sensitivity import Rules
from ..confidentiality.tables import audited_rows, protected_table
from ..core.path import OneSample
from ..errors import explains_unknown_arguments


class ConfidentialityMethods(OneSample):
    """The part of `Design` that suppresses cells and audits a pattern of suppression."""

    @explains_unknown_arguments
    def protect(
        self,
        y: ColumnName | None,
        by: By | Sequence[Columns],
        p: float | None = 10,
        min_units: int = 3,
        dominance: tuple[int, float] | None = None,
        owner: Columns | None = None,
        where: Where = None,
        *,
        method: Methods = None,
    ) -> pd.DataFrame:
        """Estimate a table of totals, and flag the cells that must be withheld as confidential.

        The rules find the sensitive cells. Further cells are then flagged until each sensitive one
        stays unknown to within its protection, on both sides. That holds against any reader, and
        against the only contributor of another cell. The pattern is audited before it is returned.

        The result is a working table, which still holds the confidential figures. Publish it with
        `SurveyAccessor.table` or one of the writers beside that, and never with pandas' own.

        Parameters
        ----------
        y : column name or None
            The amount, which must not be negative. None counts units.
        by : column name, list, or list of lists
            The groups, as in `total`. They may be nested, as states are in regions. A list of lists
            gives several tables that are protected together. There may be ``tp.limits.cells``
            cells, which is 20,000.
        p : float or None, default 10
            The p% rule: a cell is sensitive if its second largest contributor could work out the
            largest to within p percent. None leaves this rule out.
        min_units : int, default 3
            A cell with fewer contributors is sensitive. Its protection is p percent of the largest,
            or 10 percent if `p` is None.
        dominance : (int, float), optional
            With (n, k), a cell is also sensitive if its n largest contributors make up more than k
            percent of it.
        owner : column name or list, optional
            Rows with one owner are one contributor. The default is the design's ``unit``, or else
            the row.
        where : str, mask or function, optional
            A domain: a query string, True or False for each row, a function, or ``pd.col``.
        method : str or list, optional
            Variance methods from `Design.methods`. The default is the first of those.

        Returns
        -------
        DataFrame
            The table of ``total(y, by=by, margins=True)`` with four more columns. `flag` is
            "sensitive", "complementary" or "". `protection` is the distance by which a sensitive
            cell must stay unknown, and 0 elsewhere. `lower` and `upper` are the bounds that a
            reader could work out. A `by` column that a linked table lacks is "All" in its rows.

        See Also
        --------
        audit : Checks any pattern of withheld cells.
        SurveyAccessor.flag : With ``like=``, withholds the same cells of another table.

        References
        ----------
        Massell, P. B. (2001). Cell suppression and audit programs used for economic magnitude data.
        US Bureau of the Census, Statistical Research Report RR2001/01.

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_twophase
        >>> firms = pd.DataFrame({"trade": [*"abbbccc"], "sales": [90, 20, 30, 25, 70, 60, 80]})
        >>> firms.survey().protect("sales", "trade")[["trade", "flag", "lower", "upper"]]
          trade           flag  lower  upper
        0     a      sensitive    0.0  165.0
        1     b  complementary    0.0  165.0
        2     c                 210.0  210.0
        3   All                 375.0  375.0
        """
        design: Any = self

        def tabulate(by: By, amounts: Floats) -> pd.DataFrame:
            """Estimate one table with its margins: the totals of `y`, or the counts of units."""
            options = dict(by=by, where=where, method=method, margins=True)
            if y is not None:
                return design.total(y, **options)
            if self._state.units is None:
                return design.count(**options)
            # Each row holds its share of its unit, so the total of the shares counts the units.
            table = self._state.table
            shares = scatter(amounts, table.rows, len(table.data))
            totals = design.assign(_share_of_unit=shares).total("_share_of_unit", **options)
            return totals.assign(variable="units", statistic="count")

        rules = Rules.read(p, min_units, dominance)
        return protected_table(
            self._state, tabulate, y=y, by=by, rules=rules, owner=owner, where=where
        )

    @explains_unknown_arguments
    def audit(
        self,
        y: ColumnName | None,
        table: pd.DataFrame,
        owner: Columns | None = None,
        *,
        p: float | None = None,
        min_units: int | None = None,
        dominance: tuple[int, float] | None = None,
        by: By | Sequence[Columns] = None,
        where: Where = None,
    ) -> pd.DataFrame:
        """Find what a reader could work out about each withheld cell of a table of totals.

        The reader is taken to know every row that is shown, that no amount is negative, and which
        cells are empty. If you name no rule, a table's own `protection` column says what its cells
        need, and a table without one is held to the defaults of `protect`. A sensitive cell that
        the table shows outright raises a warning.

        Parameters
        ----------
        y : column name or None
            The amount whose totals the table holds. None stands for counts of units.
        table : DataFrame
            The groups, with "All" for a margin, and a column `flag` that marks the withheld rows.
            It may come from `protect`, from `SurveyAccessor.flag` or from another program.
        owner : column name or list, optional
            Rows with one owner are one contributor. The default is the design's ``unit``, or else
            the row.
        p : float, optional
            The percentage of the p% rule, in place of 10.
        min_units : int, optional
            The fewest contributors of a safe cell, in place of 3.
        dominance : (int, float), optional
            With (n, k), a cell is also sensitive if its n largest contributors make up more than k
            percent of it.
        by : column name, Series, function, or a list or dict of those, optional
            The table's groups, if they are not columns of the design.
        where : str, mask or function, optional
            The domain for which the table was made.

        Returns
        -------
        DataFrame
            The withheld rows, with their `protection`, the bounds `lower` and `upper`, whether each
            is `exposed`, and the `reason`. That is "exact" if anyone can work the cell out,
            "bounds" if anyone can place a sensitive cell closer than its protection, and "sole
            contributor" if the only contributor of another cell can.

        See Also
        --------
        protect : Finds a pattern that passes this audit.

        References
        ----------
        Massell, P. B. (2001). Cell suppression and audit programs used for economic magnitude data.
        US Bureau of the Census, Statistical Research Report RR2001/01.

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_twophase
        >>> firms = pd.DataFrame({"trade": [*"abbbccc"], "sales": [90, 20, 30, 25, 70, 60, 80]})
        >>> design = firms.survey()
        >>> table = design.total("sales", by="trade", margins=True)
        >>> found = design.audit("sales", table.assign(flag=table.n < 3))
        >>> found[["trade", "lower", "upper", "exposed"]]
          trade  lower  upper  exposed
        0     a   90.0   90.0     True
        """
        rules = dict(p=p, min_units=min_units, dominance=dominance)
        return audited_rows(
            self._state,
            table,
            y=y,
            by=by,
            owner=owner,
            where=where,
            named_rules={name: value for name, value in rules.items() if value is not None},
        )
