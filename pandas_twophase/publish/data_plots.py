"""Weighted plots of the sample itself. matplotlib is imported only when one is drawn."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ..aliases import By, ColumnName, Where
from ..api.design import Design
from ..arrays import Codes, Floats, members
from ..errors import SurveyError, choice, collect_warnings, listing, whole_number
from ..resources import reserve
from ..results import as_text, with_words
from .drawing import (
    PLAIN,
    TALL,
    add_legend,
    check_group_count,
    draw_boxes,
    name_rows,
    new_axes,
    plain_ticks,
    style,
)
from .words import Words

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_BINS = 50  # by default: narrower bars cannot be told apart at the width of a page
_BOX_SHARES = [0.05, 0.25, 0.5, 0.75, 0.95]
_MOST_POINTS = 5000  # beyond which points hide each other, and a vector file grows slow
_GRID = 50  # bins along each axis, which makes one about as wide as the largest mark
# Areas of marks, in square points: the mean row's, and the most that any row or bin may have.
_USUAL_AREA, _MOST_AREA, _FULLEST_BIN = 25, 300, 80


@dataclass(frozen=True)
class _Rows:
    """The rows to draw: those in the domain that have every value."""

    values: list[Floats]
    weights: Floats
    groups: dict[int, Codes]  # the rows of each domain that has any
    labels: list[str]  # of those domains
    title: str
    names: list[str]  # the labels of the variables

    @classmethod
    def read(cls, design: Any, names: list[Any], *, by: Any, where: Any, weighted_by: Any) -> _Rows:
        if not callable(getattr(type(design), "weighting", None)):
            raise SurveyError("This plot takes a design, such as df.survey(weight=...).")
        state = design._state
        values, weights = [state.table.numbers(name) for name in names], state.weights
        if weighted_by is not None:
            counts = state.table.numbers(weighted_by)
            if (counts < 0).any():
                raise SurveyError(f"weighted_by={weighted_by!r} has negative values. Correct them.")
            weights = weights * counts
        domains = state.domains(by, where)
        check_group_count(domains.count, listing(domains.by))
        codes = domains.without(np.isnan([*values, weights]).any(axis=0) | (weights == 0)).codes
        groups = {k: own for k, own in enumerate(members(codes, domains.count)) if len(own)}
        if not groups:
            raise SurveyError("No row of the domain has values to plot. Choose a wider domain.")
        words = Words(result=with_words(pd.DataFrame(), state.codebook))
        labels = [
            ", ".join(
                as_text(words.level(name, level)) or "(missing)"
                for name, level in zip(domains.by, domains.levels[k], strict=True)
            )
            for k in groups
        ]
        title = ", ".join(str(words.name(each)) for each in domains.by)
        return cls(values, weights, groups, labels, title, [str(words.name(n)) for n in names])

    @property
    def drawn(self) -> Codes:
        return np.concatenate(list(self.groups.values()))


def distribution(
    design: Design,
    y: ColumnName,
    by: By = None,
    kind: Literal["hist", "box", "ecdf"] = "hist",
    *,
    where: Where = None,
    weighted_by: ColumnName | None = None,
    bins: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a column's weighted distribution. Rows with no value are left out.

    Parameters
    ----------
    design : Design
        Its final weights are used, in its domain.
    y : column name
        A column of numbers.
    by : column name, list, Series or function, optional
        Draw each group on its own. Each adds up to 100%.
    kind : {"hist", "box", "ecdf"}, default "hist"
        The share in each bin; the quartiles of `Design.quantile`, with whiskers to the 5th and
        95th percentiles; or the share at or below each value.
    where : str, mask or function, optional
        The domain.
    weighted_by : column name, optional
        Count each row in proportion to this, such as the workers in a job.
    bins : int, optional
        The number of a histogram's bins. The default is Rice's 2 ∛n, up to 50. Bins of whole
        numbers then hold equally many of them.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Axes
        Those that were drawn on.

    See Also
    --------
    scatter : Two columns together.
    Design.summary : Means and quartiles, with their errors.

    Examples
    --------
    >>> import pandas_twophase as tp
    >>> ax = tp.plot.distribution(tp.example_design(), "wages", by="region", kind="box")
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['East', 'North', 'South', 'West']
    """
    if choice("kind", kind, ("hist", "box", "ecdf")) != "hist" and bins is not None:
        raise SurveyError(f"kind={kind!r} has no bins. Leave bins= out.")
    rows = _Rows.read(design, [y], by=by, where=where, weighted_by=weighted_by)
    if kind == "box":
        with collect_warnings():  # they concern errors, which are not drawn
            found = design.quantile(y, _BOX_SHARES, by=by, where=where, weighted_by=weighted_by)
        ends = found["estimate"].to_numpy().reshape(-1, len(_BOX_SHARES))[list(rows.groups)]
        ax = new_axes(ax, 1.5 * len(ends))
        draw_boxes(ax, *ends.T)
        name_rows(ax, rows.labels, rows.title)
        ax.set_xlabel(f"{rows.names[0]} (quartiles, and 5th to 95th percentiles)", **PLAIN)
    else:
        edges = _edges(rows.values[0][rows.drawn], bins) if kind == "hist" else None
        ax = new_axes(ax, TALL)
        handles = _draw_shares(ax, rows, edges)
        ax.set_xlabel(rows.names[0], **PLAIN)
        ax.set_ylabel("weighted share" + " at or below" * (kind == "ecdf"))
        ax.set_ylim(bottom=min(0, ax.dataLim.y0))
        ax.yaxis.set_major_formatter(lambda value, _: f"{100 * value:.4g}%")
        if rows.title:
            add_legend(ax, handles, rows.labels, rows.title)
    plain_ticks(ax.xaxis)
    return ax


def _edges(values: Floats, bins: Any) -> Floats:
    if bins is not None:
        reserve("The histogram", whole_number("bins", bins, 1), 100, "Ask for fewer bins=.")
        return np.histogram_bin_edges(values, int(bins))
    count = min(int(np.ceil(2 * np.cbrt(len(values)))), _MOST_BINS)
    if (values % 1).any():
        return np.histogram_bin_edges(values, count)
    span = np.ptp(values) + 1
    width = np.ceil(span / count)
    return values.min() - 0.5 + width * np.arange(np.ceil(span / width) + 1)


def _draw_shares(ax: Axes, rows: _Rows, edges: Floats | None) -> list[Any]:
    """Draw each group's histogram or, with no `edges`, its distribution function."""
    handles: list[Any] = []
    for place, own in enumerate(rows.groups.values()):
        values, shares = rows.values[0][own], rows.weights[own] / rows.weights[own].sum()
        color = style(place)["color"]
        if edges is None:
            steps, step = np.unique(values, return_inverse=True)
            reached = np.cumsum(np.bincount(step, shares))
            handles += ax.step([steps[0], *steps], [0, *reached], where="post", color=color)
            continue
        heights = np.histogram(values, edges, weights=shares)[0]
        if len(rows.groups) == 1:
            look = dict(align="edge", color=color, edgecolor="white", linewidth=0.5)
            handles.append(ax.bar(edges[:-1], heights, np.diff(edges), **look))
        else:  # outlines, so that no group hides another
            handles.append(ax.stairs(heights, edges, color=color, linewidth=1.5))
    return handles


def scatter(
    design: Design,
    x: ColumnName,
    y: ColumnName,
    by: By = None,
    *,
    where: Where = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one column against another, with each point's area in proportion to its weight.

    Above 5,000 rows, those in each bin of a 50 × 50 grid become one point, at their weighted mean
    and with their total weight. Rows that lack either value are left out.

    Parameters
    ----------
    design : Design
        Its final weights are used, in its domain.
    x, y : column name
        Columns of numbers, to go across and up.
    by : column name, list, Series or function, optional
        Give each group its own colour.
    where : str, mask or function, optional
        The domain.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Axes
        Those that were drawn on.

    See Also
    --------
    distribution : One column alone.
    Design.corr : The correlation, with its error.

    Examples
    --------
    >>> import pandas_twophase as tp
    >>> ax = tp.plot.scatter(tp.example_design(), "employment", "wages")
    >>> len(ax.collections[0].get_offsets())
    120
    """
    rows = _Rows.read(design, [x, y], by=by, where=where, weighted_by=None)
    drawn, sizes = rows.drawn, list(map(len, rows.groups.values()))
    # An area cannot show the sign of a weight that calibration has made negative.
    points = pd.DataFrame({"x": rows.values[0], "y": rows.values[1], "w": np.abs(rows.weights)})
    points = points.take(drawn).assign(group=np.repeat(np.arange(len(sizes)), sizes))
    if is_binned := len(points) > _MOST_POINTS:
        points = _binned(points)
        area = _FULLEST_BIN / points["w"].max()
    else:
        area = min(_USUAL_AREA / points["w"].mean(), _MOST_AREA / points["w"].max())
    ax, handles = new_axes(ax, TALL), []
    for place, own in points.groupby("group"):
        look = dict(color=style(place)["color"], alpha=0.5, linewidths=0)
        handles.append(ax.scatter(own["x"], own["y"], area * own["w"], **look))
    ax.set_xlabel(rows.names[0], **PLAIN)
    ax.set_ylabel(rows.names[1], **PLAIN)
    ax.set_title(f"area shows each {'bin' if is_binned else 'row'}'s weight", loc="right", size=9)
    plain_ticks(ax.xaxis)
    plain_ticks(ax.yaxis)
    if rows.title:
        for mark in add_legend(ax, handles, rows.labels, rows.title).legend_handles:
            mark.set_sizes([_FULLEST_BIN])
    return ax


def _binned(points: pd.DataFrame) -> pd.DataFrame:
    bins = [pd.cut(points[name], _GRID, labels=False) for name in ("x", "y")]
    moments = points[["x", "y"]].mul(points["w"], axis=0).assign(w=points["w"])
    sums = moments.groupby([points["group"], *bins]).sum().droplevel([1, 2])
    return sums[["x", "y"]].div(sums["w"], axis=0).assign(w=sums["w"]).reset_index()
