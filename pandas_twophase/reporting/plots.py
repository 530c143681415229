"""Plots of result tables. matplotlib is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ..aliases import ColumnName, Label
from ..arrays import Floats
from ..errors import SurveyError, between, choice, collect_warnings, listing, plain
from ..inputs.numbers import read_numbers
from ..inputs.table import Table, as_list
from .results import NUMBERS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pandas_twophase import Design

# A label such as "$5 to $10" is not mathematics.
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_MARKERS = "osD^vP<X"


def estimates(result: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot estimates with their confidence intervals, by domain and method.

    Parameters
    ----------
    result : DataFrame
        From any estimate of a `Design`.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pandas_twophase as tp
    >>> result = tp.example_design().total("wages", by="industry", method=["hybrid", "bhs"])
    >>> tp.plot.estimates(result).get_xlabel()
    'total of wages, with confidence interval'
    """
    result = _rows(result)
    middle, low, high = _numbers(result, "estimate", "ci_low", "ci_high")
    ax = _intervals(result, middle, low, high, ax)
    ax.set_xlabel(f"{_subject(result)}, with confidence interval", **_PLAIN)
    _thousands(ax.xaxis)
    return ax


def phases(result: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot the two phases' shares of each variance.

    The arguments are those of `estimates`. Methods with no split by phase are left out.

    Examples
    --------
    >>> import pandas_twophase as tp
    >>> len(tp.plot.phases(tp.example_design().total("wages", by="industry")).patches)
    12
    """
    result = _rows(result)
    first, second = _numbers(result, "var_phase1", "var_phase2")
    split = ~np.isnan(first)
    if not split.any():
        raise SurveyError("No row has a split by phase. Use a method such as 'hybrid' or 'kott'.")
    labels = _row_labels(result[split], "method")
    with np.errstate(all="ignore"):
        share = (100 * first / (first + second))[split]
    ax, places = _axes(ax, len(labels)), np.arange(len(labels))
    bars = [ax.barh(places, share), ax.barh(places, 100 - share, left=np.maximum(share, 0))]
    for each, values in zip(bars, (share, 100 - share), strict=True):
        texts = [f"{value:.0f}%" if abs(value) >= 7 else "" for value in values]
        ax.bar_label(each, texts, label_type="center", color="white")
    _name_rows(ax, labels)
    ax.margins(x=0)
    ax.set_xlabel(f"% of the variance of the {_subject(result)}", **_PLAIN)
    _legend(ax, bars, ["first phase", "second phase"])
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

    Parameters
    ----------
    design : Design
        A PPS design.
    y, formula
        As in `Design.diagnose`, for one outcome.
    show : {"fit", "residuals"}
    industry : label or list, optional
        The industries to show. The default is all.
    ax : Axes, optional

    Returns
    -------
    Axes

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
    ax, handles = _axes(ax, 9), []
    for place, label in enumerate(wanted):
        own, style = groups[label], _style(place)
        values = own["value" if fit else "residual"]
        handles.append(ax.scatter(own["size"], values, s=18, alpha=0.7, linewidths=0, **style))
        if fit:
            ax.plot(own["size"], own["fitted"], color=style["color"], linewidth=1.2)
    if not fit:
        ax.axhline(0, color="0.4", linewidth=0.8)
    ax.set_xlabel("size")
    ax.set_ylabel(str(y) if fit else f"residual of {y}", **_PLAIN)
    _thousands(ax.yaxis)
    _legend(ax, handles, wanted)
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
    show : {"se_ratio", "coverage"}
    level : float, default 0.95
        Where to draw the line for coverage.
    ax : Axes, optional

    Returns
    -------
    Axes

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
    result = _rows(result)
    middle, error = _numbers(result, show, f"{show}_mc_error")
    low, high = np.maximum(middle - 2 * error, 0), middle + 2 * error
    ax = _intervals(result, middle, low, high if ratio else np.minimum(high, 1), ax)
    ax.axvline(1 if ratio else between("level", level, 0, 1), color="0.3", linewidth=0.8, zorder=0)
    if ratio:
        ax.set_xscale("log")
        start, end = ax.get_xlim()
        close = [0.7, 0.8, 0.9, 1, 1.1, 1.25, 1.5] if end / start < 3 else [0.7, 1, 1.5]
        ticks = [t for t in (0.1, 0.2, 0.5, *close, 2, 3, 5, 10, 20, 50) if start <= t <= end]
        ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        ax.minorticks_off()
    else:
        ax.xaxis.set_major_formatter(lambda value, _: f"{100 * value:.4g}%")
    ax.set_xlabel("estimated standard error / true standard error" if ratio else "coverage")
    return ax


def _axes(ax: Axes | None, lines: float) -> Axes:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise SurveyError("Plots need matplotlib: pip install matplotlib.") from error
        height = float(np.clip(1 + 0.33 * lines, 2, 14))
        ax = pyplot.subplots(figsize=(7.5, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _rows(result: Any) -> pd.DataFrame:
    """Check a result table, and leave out any blank rows that separate its parts."""
    with collect_warnings():
        table = Table.read(result, "result", keep=False)
    for name in ("variable", "statistic", "method"):
        table.column(name)
    return table.frame()


def _numbers(result: pd.DataFrame, *names: str) -> Iterator[Floats]:
    return (
        read_numbers(Table(result, "result").column(name), f"Column {name!r}") for name in names
    )


def _subject(result: pd.DataFrame) -> str:
    statistic = " and ".join(result["statistic"].unique()).replace("_", " ")
    statistic = statistic.replace("regress", "coefficient")
    variables = result["variable"].unique()
    return f"{statistic} of {variables[0]}" if len(variables) == 1 else statistic


def _row_labels(result: pd.DataFrame, *further: str) -> list[str]:
    """Name each row by its index and domain, and by whatever else tells rows apart."""
    levels = map(result.index.get_level_values, range(result.index.nlevels))
    parts = [
        list(map(str, level))
        for level in levels
        if level.name is not None or level.dtype.kind != "i"
    ]
    first = list(result).index("variable")
    for place, (name, column) in enumerate(result.items()):
        if name in ("variable", "statistic", *further):
            parts += [list(map(str, column))] if column.nunique() > 1 else []
        elif place < first:
            parts.append(["(blank)" if pd.isna(v) else str(v) for v in column])
        elif name in ("level", "q", "term") or _tells_rows_apart(result, name):
            # These are a level, a q or a term, or the by columns of a table that was joined on.
            form = "q = {:g}" if name == "q" and column.dtype.kind == "f" else "{}"
            parts.append(["" if pd.isna(value) else form.format(plain(value)) for value in column])
    rows = zip(*parts, strict=True) if parts else [()] * len(result)
    return [", ".join(filter(None, row)) or "all" for row in rows]


def _tells_rows_apart(result: pd.DataFrame, name: Any) -> bool:
    """Joining an overall row to domain rows puts the by columns last, and blank in that row."""
    known = (*NUMBERS, "method", "deff", "p_value", "flag", "A", "B", "C", "fmi")
    figure = name in known or "truth" in result
    return not figure and (result[name].hasnans or result[name].dtype.kind not in "fiu")


def _intervals(
    result: pd.DataFrame, middle: Floats, low: Floats, high: Floats, ax: Axes | None
) -> Axes:
    """Draw one line for each row, in a colour for each method."""
    row, labels = pd.factorize(pd.Series(_row_labels(result)))
    method, methods = pd.factorize(result["method"])
    offset = (method - (len(methods) - 1) / 2) * 0.7 / len(methods)
    if alone := list(labels) == ["all"]:  # the methods are then all that there is to name
        row, labels, offset = method, methods, np.zeros(len(method))
    ax, handles = _axes(ax, len(labels) * (1 if alone else max(1, len(methods) / 2.2))), []
    for place in range(len(methods)):
        own, style = method == place, _style(place)
        ends = np.fmin(low, middle)[own], np.fmax(high, middle)[own]
        ax.hlines((row + offset)[own], *ends, color=style["color"])
        handles += ax.plot(middle[own], (row + offset)[own], linestyle="", markersize=5, **style)
    limits = ax.get_xlim()
    for limit, edge in zip((low, high), limits, strict=True):
        if (unknown := np.isnan(limit) & ~np.isnan(middle)).any():
            ax.hlines((row + offset)[unknown], middle[unknown], edge, "0.5", "dotted")
            ax.set_xlim(limits)
    if not alone:
        _legend(ax, handles, list(methods))
        for place in range(1, len(labels), 2):
            ax.axhspan(place - 0.5, place + 0.5, color="0.95", linewidth=0, zorder=-1)
    _name_rows(ax, list(labels))
    return ax


def _style(place: int) -> dict[str, Any]:
    return {"color": f"C{place}", "marker": _MARKERS[place % len(_MARKERS)]}


def _name_rows(ax: Axes, labels: list[str]) -> None:
    ax.set_yticks(range(len(labels)), labels, **_PLAIN)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)


def _legend(ax: Axes, handles: list[Any], labels: list[Any]) -> None:
    # The texts are set afterwards, since matplotlib hides a label that starts with an underscore.
    blank = ["-"] * len(labels)
    legend = ax.legend(handles, blank, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=str(label), **_PLAIN)


def _thousands(axis: Any) -> None:
    axis.set_major_formatter(lambda value, _: f"{round(value, 12) + 0:,.12g}")
    if axis.get_scale() == "linear":
        axis.axes.locator_params(axis.axis_name, nbins=5)
