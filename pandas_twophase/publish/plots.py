"""Plots of result tables. matplotlib is imported only when one is drawn."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from ..aliases import ColumnName, Columns, Label
from ..api.design import Design
from ..errors import SurveyError, between, choice, listing
from ..inputs.table import as_list
from ..results import own_name
from .captions import figures, no_effect, read_result, row_labels, subject
from .drawing import (
    PLAIN,
    TALL,
    add_legend,
    check_group_count,
    draw_boxes,
    is_skewed,
    log_axis,
    name_rows,
    new_axes,
    plain_ticks,
    style,
)
from .estimate_plots import Points, draw_points, shown_figures
from .flags import verdicts
from .meanings import compared_with, comparison, is_ratio, texts
from .table_cells import in_percent
from .words import Words

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND = 0.15  # the opacity at which several bands can still be told apart


def survival(result: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot survival curves as steps, each in a band of its confidence intervals.

    Estimates at chosen times, from ``at=``, are drawn as points that a dotted line joins.

    Parameters
    ----------
    result : DataFrame
        From `Design.survival`, with or without ``versus=``.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Axes
        Those that were drawn on.

    See Also
    --------
    Design.survival : Estimates the curves.
    estimates : A few times, as points with intervals.

    References
    ----------
    Kaplan, E. L. and Meier, P. (1958). Nonparametric estimation from incomplete observations.
    Journal of the American Statistical Association, 53.

    Examples
    --------
    >>> import pandas_twophase as tp
    >>> curves = tp.example_design().survival("employment", "wages > 0", by="region", method="fay")
    >>> tp.plot.survival(curves).get_xlabel()
    'employment'
    """
    result = read_result(result)
    kinds = set(result["statistic"])
    if kinds not in ({"survival"}, {"survival_difference"}, {"survival_ratio"}):
        raise SurveyError(
            "survival() draws the result of design.survival(). For others use tp.plot.estimates()."
        )
    words, ending = Words(result=result), comparison(kinds.pop())[1]
    start = 0 if ending == "_difference" else 1
    has_steps = "True" not in texts(result, "chosen_times")
    (times,), values = (
        figures(result, "time"),
        shown_figures(result, "estimate", "ci_low", "ci_high"),
    )
    names, title = row_labels(result.drop(columns="time"), "method")
    curve, labels = pd.factorize(pd.Series(names))
    check_group_count(len(labels), title)
    ax, handles = new_axes(ax, TALL), []
    for place in range(len(labels)):
        rows = np.flatnonzero(curve == place)
        rows, colour = rows[np.argsort(times[rows])], style(place)["color"]
        x = np.append(0, times[rows])
        middle, low, high = (np.append(start, each[rows]) for each in values)
        # Between times that the user chose, the curve falls at events that are not shown.
        if has_steps:
            handles += ax.step(x, middle, where="post", color=colour)
        else:
            handles += ax.plot(x, middle, "o:", color=colour)
        band = {"step": "post" if has_steps else None, "color": colour, "alpha": _BAND}
        ax.fill_between(x, low, high, linewidth=0, **band)
    if len(labels) > 1:
        add_legend(ax, handles, list(labels), title)
    if ending:
        baseline = compared_with(result, texts(result, "baseline")[0], words)
        compared = "as a ratio to" if start else "less"
        ax.axhline(start, color="0.3", linewidth=0.8, zorder=0)
        ax.set_ylabel(f"survival, {compared} that of {baseline}", **PLAIN)
    else:
        ax.set(ylim=(0, 1.02), ylabel="survival, with confidence interval")
    ax.set_xlim(left=0)
    ax.set_xlabel(", ".join(str(words.name(each)) for each in result["variable"].unique()), **PLAIN)
    plain_ticks(ax.xaxis)
    plain_ticks(ax.yaxis)
    return ax


_LEAST_LABELLED = 7  # percent: a shorter bar has no room for its figure
_SIDE_WIDTH, _FOOT_WIDTH = 42, 72  # characters in a line of an axis's title
_STEP_WIDTH = 32  # characters in a line of a step's name, which leaves most of the width to plot


def estimates(
    result: pd.DataFrame,
    ax: Axes | None = None,
    *,
    kind: Literal["point", "bar", "line"] = "point",
    x: ColumnName | None = None,
    hue: ColumnName | None = None,
    percent: bool | Columns | None = None,
    labels: Mapping[Any, Any] | None = None,
) -> Axes:
    """Plot estimates with their confidence intervals, as points, bars or a trend.

    Differences, ratios and coefficients get a line at no effect, and name their baseline. Ratios
    get a log axis. An estimate that `flag` withholds is not drawn, and a word marks its place.

    Parameters
    ----------
    result : DataFrame
        From any estimate of a `Design`.
    ax : Axes, optional
        Where to draw. The default is a new figure.
    kind : {"point", "bar", "line"}, default "point"
        A line joins the estimates along `x`, and keeps the spacing of numbers and dates.
    x : column name, optional
        What goes along the horizontal axis, so that the estimates go up the vertical one. Without
        it, points and bars are listed down the side, and a line takes the first `by` column.
    hue : column name, optional
        What the colours stand for. The default is whatever `x` leaves to tell the estimates apart,
        or without `x` the variance method.
    percent : bool or list, optional
        Show shares as percentages, as `table` does.
    labels : mapping, optional
        Words for columns, levels and terms, as `table` takes them. They replace the codebook's.

    Returns
    -------
    Axes
        Those that were drawn on.

    See Also
    --------
    phases : The two phases' shares of the variance.
    SurveyAccessor.table : The same figures as a table.

    Examples
    --------
    >>> import pandas_twophase as tp
    >>> result = tp.example_design().total("wages", by="industry", method=["hybrid", "bhs"])
    >>> tp.plot.estimates(result).get_xlabel()
    'total of wages, with confidence interval'
    >>> result = tp.example_design().mean("union", by=["region", "size_class"], method="fay")
    >>> tp.plot.estimates(result, kind="bar", x="region", percent=True).get_xlabel()
    'region'
    """
    choice("kind", kind, ("point", "bar", "line"))
    result = read_result(result)
    words, reference = Words(labels, result), no_effect(result)
    values = shown_figures(result, "estimate", "ci_low", "ci_high")
    is_percent = in_percent(result, percent, pd.Series(values[0]))
    if is_percent.any() and not is_percent.all():
        raise SurveyError(
            "percent= would put percentages and other figures on one axis. Select the rows of one "
            "kind first."
        )
    if is_ratio(result).any() and not is_ratio(result).all():
        raise SurveyError(
            "Some of these estimates are ratios to a baseline and some are not, so they cannot "
            "share an axis. Select the rows of one kind first."
        )
    scale = 100 if is_percent.all() else 1
    points = Points.arrange(
        result, [scale * each for each in values], words, x=x, hue=hue, is_trend=kind == "line"
    )
    ax = draw_points(points, ax, kind=kind, reference=reference, log=reference == 1)
    text, shared = subject(result, words), dict(points.shared)
    if level := shared.pop(own_name(result, "level"), None):
        name = f"of {level.title}"
        text = text.replace(name, f"with {level.title} = {level.labels[0]}", 1)
        shared |= {} if name in subject(result, words) else {level.column: level}
    if points.is_upright or hue is not None:  # an axis or the legend may already name the variable
        for title in filter(None, (points.places.title, points.hues.title)):
            text = text.removesuffix(f" of {title}")
    for each in shared.values():
        text += f", for {' = '.join(filter(None, [each.title, each.labels[0]]))}"
    if scale == 100:
        text += " (percentage points)" if reference == 0 else " (%)"
    axis, width = (ax.yaxis, _SIDE_WIDTH) if points.is_upright else (ax.xaxis, _FOOT_WIDTH)
    axis.set_label_text(textwrap.fill(f"{text}, with confidence interval", width), **PLAIN)
    plain_ticks(axis)
    return ax


def phases(result: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot the two phases' shares of each variance.

    Parameters
    ----------
    result : DataFrame
        From any estimate of a `Design`. Methods with no split by phase are left out.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Axes
        Those that were drawn on.

    See Also
    --------
    estimates : The estimates themselves.

    Examples
    --------
    >>> import pandas_twophase as tp
    >>> len(tp.plot.phases(tp.example_design().total("wages", by="industry")).patches)
    12
    """
    result = read_result(result)
    first, second = shown_figures(result, "var_phase1", "var_phase2")
    split = ~np.isnan(first)
    if not split.any():
        raise SurveyError(
            "No row has a split by phase. If the sample was drawn in two phases, use 'hybrid' or "
            "'kott', whichever design.methods has. Otherwise draw it with tp.plot.estimates()."
        )
    labels, title = row_labels(result[split], "method")
    check_group_count(len(labels), title)
    with np.errstate(all="ignore"):
        share = (100 * first / (first + second))[split]
    ax, places = new_axes(ax, len(labels)), np.arange(len(labels))
    bars = [
        ax.barh(places, share, color="0.25"),
        ax.barh(places, 100 - share, left=np.maximum(share, 0), color="0.55"),
    ]
    for each, values in zip(bars, (share, 100 - share), strict=True):
        shares = [f"{value:.0f}%" if abs(value) >= _LEAST_LABELLED else "" for value in values]
        ax.bar_label(each, shares, label_type="center", color="white")
    name_rows(ax, labels, title)
    ax.margins(x=0)
    ax.set_xlabel(f"% of the variance of the {subject(result)}", **PLAIN)
    add_legend(ax, bars, ["first phase", "second phase"])
    return ax


def working_model(
    design: Design,
    y: ColumnName,
    formula: str | None = None,
    *,
    show: Literal["fit", "residuals"] = "fit",
    industry: Label | Sequence[Label] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the working model's fit or its residuals against size, by industry.

    Skewed sizes get a log axis.

    Parameters
    ----------
    design : Design
        A PPS design.
    y : column name
        The outcome.
    formula : str, optional
        The working model, as a patsy formula. The default is the design's.
    show : {"fit", "residuals"}, default "fit"
        The values with the fitted lines, or what those lines leave.
    industry : label or list, optional
        The industries to show. The default is all.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Axes
        Those that were drawn on.

    See Also
    --------
    Design.diagnose : Figures on the same fit.
    Design.residuals : The points that are drawn.

    Examples
    --------
    >>> import pandas_twophase as tp
    >>> tp.plot.working_model(tp.example_design(), "wages", show="residuals").get_ylabel()
    'residual of wages'
    """
    fit = choice("show", show, ("fit", "residuals")) == "fit"
    if not hasattr(design, "residuals") or isinstance(y, list):
        raise SurveyError("working_model() takes a design and the name of one outcome.")
    rows = design.residuals(y, formula).sort_values("size")
    groups = dict(list(rows.groupby("industry", observed=True)))
    wanted = [industry] if isinstance(industry, tuple) else as_list(industry) or list(groups)
    if unknown := [label for label in wanted if label not in groups]:
        raise SurveyError(
            f"There is no industry {listing(unknown)}. Choose from {listing(groups)}."
        )
    ax, handles = new_axes(ax, TALL), []
    for place, label in enumerate(wanted):
        own, look = groups[label], style(place)
        values = own["value" if fit else "residual"]
        handles.append(ax.scatter(own["size"], values, s=18, alpha=0.7, linewidths=0, **look))
        if fit:
            ax.plot(own["size"], own["fitted"], color=look["color"], linewidth=1.2)
    if not fit:
        ax.axhline(0, color="0.4", linewidth=0.8)
    names = rows.attrs["columns"]
    ax.set_xlabel(names["size"], **PLAIN)
    if is_skewed(*rows["size"].quantile([0, 0.5, 1])):
        log_axis(ax.xaxis)
        if fit and rows["value"].min() > 0:  # the limits first, as a fitted line may pass zero
            ax.set_ylim(rows["value"].min() / 2, rows["value"].max() * 2)
            log_axis(ax.yaxis)
    ax.set_ylabel(str(y) if fit else f"residual of {y}", **PLAIN)
    plain_ticks(ax.yaxis)
    add_legend(ax, handles, wanted, names["industry"])
    return ax


def simulation(
    result: pd.DataFrame,
    show: Literal["se_ratio", "coverage"] = "se_ratio",
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot a simulation's error ratios or coverage, with two Monte Carlo errors either side.

    Parameters
    ----------
    result : DataFrame
        From ``frame.survey.simulate``. Columns put in front of `variable` label the rows.
    show : {"se_ratio", "coverage"}, default "se_ratio"
        The estimated standard error over the true one, or the share of intervals that cover.
    level : float, default 0.95
        Where to draw the line for coverage.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Axes
        Those that were drawn on.

    See Also
    --------
    SurveyAccessor.simulate : Runs the simulation.

    Examples
    --------
    >>> import pandas_twophase as tp
    >>> result = tp.example_frame().survey.simulate(
    ...     "wages", area="area", psu="psu", industry="industry", size="employment",
    ...     n=20, method=["hybrid", "bhs"], runs=20, seed=1, progress=False,
    ... )
    >>> tp.plot.simulation(result).get_xscale()
    'log'
    """
    ratio = choice("show", show, ("se_ratio", "coverage")) == "se_ratio"
    result = read_result(result)
    middle, error = figures(result, show, f"{show}_mc_error")
    low, high = np.maximum(middle - 2 * error, 0), middle + 2 * error
    high, right = (high, 1) if ratio else (np.minimum(high, 1), between("level", level, 0, 1))
    points = Points.arrange(result, (middle, low, high), Words(result=result))
    ax = draw_points(points, ax, reference=right, log=ratio)
    if not ratio:
        ax.xaxis.set_major_formatter(lambda value, _: f"{100 * value:.4g}%")
    ax.set_xlabel("estimated standard error / true standard error" if ratio else "coverage")
    return ax


def weights(design: Design, ax: Axes | None = None) -> Axes:
    """Plot the weights at the start and after each weighting step.

    Each box spans the quartiles of `Design.weighting`, and its whiskers the whole range. Beside it
    are the rows with weight and Kish's design effect. Skewed weights get a log axis.

    Parameters
    ----------
    design : Design
        With or without weighting steps.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Axes
        Those that were drawn on.

    See Also
    --------
    Design.weighting : The same figures as a table.

    Examples
    --------
    >>> import pandas_twophase as tp
    >>> ax = tp.plot.weights(tp.example_design().trim(upper=200))
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['start', 'trim(upper=200)']
    """
    if not callable(getattr(type(design), "weighting", None)):
        raise SurveyError("weights() takes a design, such as df.survey(...).trim(upper=100).")
    steps = design.weighting()
    ax = new_axes(ax, 2 * len(steps))
    low, middle, high = steps["weight_min"], steps["weight_median"], steps["weight_max"]
    draw_boxes(ax, low, steps["weight_q1"], middle, steps["weight_q3"], high)
    if is_skewed(low.min(), middle.median(), high.max()):
        log_axis(ax.xaxis)
    for place, step in enumerate(steps.itertuples()):
        text = f"n = {step.n:,}\nKish's deff {step.kish_deff:.2f}"
        ax.text(1.02, place, text, transform=ax.get_yaxis_transform(), va="center", size="small")
    name_rows(
        ax, [textwrap.fill(step, _STEP_WIDTH, break_long_words=False) for step in steps["step"]]
    )
    ax.set_xlabel(str(design.weight_column), **PLAIN)
    plain_ticks(ax.xaxis)
    return ax


if TYPE_CHECKING:
    from matplotlib.axes import Axes


def shrinkage(result: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw each area's direct estimate against its modelled one, with both their intervals.

    Under a sound model nearly all the upright intervals, which are the direct estimates', cross the
    diagonal. Areas with no sample are marks on the lower axis. Estimates that `flag` has withheld
    are left out.

    Parameters
    ----------
    result : DataFrame
        From `Design.small_areas` or `SurveyAccessor.fay_herriot`.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Axes
        Those that were drawn on.

    See Also
    --------
    Design.small_area_model : Tests of the same comparison.
    estimates : The modelled estimates alone, with the areas' names.

    References
    ----------
    Brown, G., Chambers, R., Heady, P. and Heasman, D. (2001). Evaluation of small area estimation
    methods. Proceedings of Statistics Canada Symposium 2001.

    Examples
    --------
    >>> import pandas as pd
    >>> import pandas_twophase as tp
    >>> towns = pd.DataFrame({"town": list("ABCDE"), "pay": [19, 25, 22, 30, 27], "se": 2.0})
    >>> tp.plot.shrinkage(towns.survey.fay_herriot("pay ~ 1")).get_ylabel()
    'Direct estimate'
    """
    result = read_result(result)
    if "direct" not in result:
        raise SurveyError(
            "This table has no direct estimates. Pass a result of design.small_areas() or "
            "table.survey.fay_herriot(), or draw it with tp.plot.estimates()."
        )
    title = subject(result)
    if "flag" in result:
        result = result[~verdicts(result).withheld]
    names = ("estimate", "ci_low", "ci_high", "direct", "direct_se")
    modelled, low, high, direct, direct_se = figures(result, *names)
    level = next(figures(result, "confidence")) if "confidence" in result else np.nan
    margin = special.ndtri(0.5 + np.nan_to_num(level, nan=0.95) / 2) * direct_se
    sampled = ~np.isnan(direct)

    ax = new_axes(ax, TALL)
    x, y, margin = modelled[sampled], direct[sampled], margin[sampled]
    drawn = {
        "Area": ax.plot(x, y, "o", color="C0", markersize=4, zorder=3)[0],
        "Direct interval": ax.vlines(x, y - margin, y + margin, color="0.75", linewidth=1),
        "Modelled interval": ax.hlines(y, low[sampled], high[sampled], color="C0", linewidth=1),
    }
    if not sampled.all():
        rest, edge = modelled[~sampled], ax.get_xaxis_transform()
        drawn["No sample"] = ax.plot(rest, 0 * rest + 0.02, "|", color="C1", transform=edge)[0]
    centre = float(np.mean(ax.get_xlim()))
    drawn["Equal"] = ax.axline((centre, centre), slope=1, color="0.3", linewidth=0.8)
    add_legend(ax, list(drawn.values()), list(drawn))
    ax.set_xlabel(f"Modelled {title}", **PLAIN)
    ax.set_ylabel("Direct estimate")
    plain_ticks(ax.xaxis)
    plain_ticks(ax.yaxis)
    return ax
