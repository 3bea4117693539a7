"""A comparison's curves: each group's median, in the band between its quartiles."""

from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sirl_torch._base.writing import atomic
from sirl_torch.reporting.comparison.group import Group
from sirl_torch.reporting.comparison.statistics import Band
from sirl_torch.reporting.drawing import text

# One panel is as wide as a column of a two-column journal, and its type is that of a caption.
_PANEL_INCHES = (3.5, 2.4)
_LEGEND_ROW_INCHES = 0.18
_POINTS = 8
# So many letters of that size fit across a panel, and a legend's line takes the room of this many.
_LETTERS_ACROSS = 56
_LETTERS_OF_A_LINE = 9
# Okabe and Ito's colours suit colour-blind readers, and the dashes survive printing in grey.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
MOST_CURVES = 12
# A diverging run may reach any size, and would squeeze all other curves into a line.
_LARGEST_SHOWN = 1e12
# Time is logarithmic if the last point is this many times as late as the first after zero.
_LOGARITHMIC_SPAN = 100
_TITLES = {"error/policy": "policy error", "error/value": "value error"}


def draw(
    groups: Sequence[Group],
    metrics: Sequence[str],
    threshold: float | None,
    legend_title: str | None,
) -> Figure:
    """A panel for each metric, for online runs and for fits. The threshold is on the first."""
    panels = {}
    for online in (True, False):
        for metric in metrics:
            bands = [group.band(metric, online=online) for group in groups]
            if any(band is not None for band in bands):
                panels[metric, online] = bands

    n_columns = 2 if len(panels) > 1 else 1
    n_rows = max(1, -(-len(panels) // n_columns))
    names = _names(groups)
    letters = max(map(len, names)) + _LETTERS_OF_A_LINE
    legend_columns = min(len(names), max(1, n_columns * _LETTERS_ACROSS // letters))
    legend_rows = -(-len(names) // legend_columns) + bool(legend_title)
    width, height = _PANEL_INCHES
    size = (width * n_columns, height * n_rows + _LEGEND_ROW_INCHES * legend_rows)
    figure = Figure(figsize=size, layout="constrained")
    if not panels:
        figure.text(0.5, 0.5, "These runs have no curves.", ha="center", fontsize=_POINTS)
        return figure

    for place, ((metric, online), bands) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(n_rows, n_columns, place)
        _draw_panel(axes, bands, threshold if metric == metrics[0] else None, online=online)
        axes.set_ylabel(text(_TITLES.get(metric, metric)), fontsize=_POINTS)
    figure.legend(
        [Line2D([], [], **_style(place)) for place in range(len(groups))],
        [text(name) for name in names],
        loc="outside upper center",
        ncols=legend_columns,
        title=legend_title,
        fontsize=_POINTS,
        title_fontsize=_POINTS,
        handlelength=3,
        frameon=False,
    )
    return figure


def save(figure: Figure, path: Path) -> None:
    """Write the figure in the format of the path's suffix."""
    # Publishers refuse the Type 3 fonts that Matplotlib embeds by default.
    with matplotlib.rc_context({"pdf.fonttype": 42}), atomic(path) as scratch:
        figure.savefig(scratch, dpi=200)


def _names(groups: Sequence[Group]) -> list[str]:
    """What the legend calls each group. A name speaks for itself, and a number needs its key."""
    names = []
    for group in groups:
        parts = []
        for key, value in group.settings.items():
            stands_alone = key in ("name", "law", "problem", "method", "experiment")
            parts.append(value if stands_alone else f"{key} = {value}")
        names.append(", ".join(parts) or ("default" if len(groups) > 1 else "all runs"))
    return names


def _style(place: int) -> dict:
    colour = _COLOURS[place % len(_COLOURS)]
    return {"color": colour, "linestyle": _DASHES[place % len(_DASHES)], "linewidth": 1.2}


def _draw_panel(
    axes: Axes, bands: Sequence[Band | None], threshold: float | None, *, online: bool
) -> None:
    drawn = {place: band for place, band in enumerate(bands) if band is not None}
    bottom, top = _set_vertical_axis(axes, list(drawn.values()), threshold)
    # What lies beyond the axis, such as a diverged run, is drawn as leaving the panel.
    beyond = (bottom / 10 if bottom > 0 else bottom, top + 10 * (top - bottom))
    for place, band in drawn.items():
        style = _style(place)
        median, lower, upper = (np.clip(values, *beyond) for values in band[1:])
        axes.fill_between(band.positions, lower, upper, color=style["color"], alpha=0.2, lw=0)
        axes.plot(band.positions, median, marker="o" if len(median) == 1 else "", **style)
    if threshold is not None:
        axes.axhline(threshold, color="0.4", linewidth=0.6, zorder=0)

    positions = np.concatenate([band.positions for band in drawn.values()])
    later = positions[positions > 0]
    if online and len(later) and later.max() > _LOGARITHMIC_SPAN * later.min():
        # The axis is linear up to the power of ten after the first point, so that it shows t = 0.
        axes.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(later.min())), linscale=0.5)
    if len(later):
        axes.set_xlim(0, later.max())
    if not online:
        axes.locator_params(axis="x", integer=True)
    axes.set_xlabel("plant time (s)" if online else "iteration", fontsize=_POINTS)
    axes.tick_params(which="both", labelsize=_POINTS)
    axes.grid(color="0.9", linewidth=0.5)
    axes.set_axisbelow(True)


def _set_vertical_axis(
    axes: Axes, bands: Sequence[Band], threshold: float | None
) -> tuple[float, float]:
    """Fit the axis to the bands and the threshold, logarithmically unless some are negative."""
    values = np.concatenate([part for band in bands for part in band[1:]])
    if threshold is not None:
        values = np.append(values, threshold)
    values = values[np.abs(values) <= _LARGEST_SHOWN]
    if (values > 0).any() and (values >= 0).all():
        axes.set_yscale("log")
        return axes.set_ylim(values[values > 0].min() / 2, values.max() * 2)
    least = values.min(initial=0.0)
    most = values.max(initial=0.0)
    margin = 0.05 * (most - least) or 1.0
    return axes.set_ylim(least - margin, most + margin)
