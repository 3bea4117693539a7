"""A run's figures: its history, and maps of what it learned. `log_figures` has those of a log."""

import io
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from torch import Tensor

from sirl_torch._base.progress import Episode
from sirl_torch.nn.chart import Charted
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.drawing import array, panels, text
from sirl_torch.reporting.log_figures import log_figures
from sirl_torch.reporting.result import Result

NamedFigures = Iterator[tuple[str, Figure]]

# A figure shows no more than so many of each.
_MOST_LEGEND_ENTRIES = 14
_MOST_STATES = 6
_MOST_MAPPED_INPUTS = 2
_MOST_STATE_PAIRS = 3
_MOST_SCATTERED_POINTS = 2000
# Matplotlib repeats its colours after this many curves.
_N_COLOURS = 10

# The panels of the convergence figure, each with a pattern for the names of its metrics. Metrics of
# one kind share a panel, so that none squashes another.
_METRICS_OF_PANEL = {
    "residual": "residual",
    "error": "^error/",
    "share": "radius|returning",
    "excitation": "excitation",
    "norms": "^norms/|_norm$",
    "discount": "discount",
    "step": "conditioning|damping",
}


@torch.no_grad()
def draw(result: Result, problem: Problem) -> dict[str, bytes]:
    """Every figure that applies to the run, as PNG data, by name."""
    return {name: png(figure) for name, figure in _all_figures(result, problem)}


def png(figure: Figure) -> bytes:
    """A figure as the content of a PNG file."""
    file = io.BytesIO()
    figure.savefig(file, format="png")
    return file.getvalue()


def _all_figures(result: Result, problem: Problem) -> NamedFigures:
    _, actor = result.networks
    if isinstance(actor, Charted):
        result = _in_terms_of_states(result, problem)

    yield from _history_figures(result, problem)
    yield from log_figures(result)
    if result.visited is not None and "coverage" in result.evidence:
        yield "coverage", _coverage(result, result.visited)
    # With an observer, the input is no function of the measurement alone, and has no map.
    if not result.estimates:
        yield from _state_space_figures(result, problem)


def _in_terms_of_states(result: Result, problem: Problem) -> Result:
    """A result on observations, in terms of the state that they hold, which is `problem`'s."""
    critic, actor = cast(tuple[Charted, Charted], result.networks)
    visited = None if result.visited is None else actor.chart(result.visited - result.set_point)
    return replace(
        result,
        critic=critic.network,
        critics=[],
        actor=ProblemTask.of(problem).controller(actor.network),
        region=problem.region,
        state_names=problem.state_names,
        visited=visited,
    )


# Figures over time, or over iterations.


def _history_figures(result: Result, problem: Problem) -> NamedFigures:
    is_online = "states" in result.history
    x_label = "plant time (s)" if is_online else "iteration"
    if is_online:
        yield "states", _state_trajectories(result, problem.state_limits)
    if "weights" in result.history:
        yield "critic_weights", _weights(result, "critic", x_label)
        yield "actor_weights", _weights(result, "actor", x_label)
    # The metrics always hold "position".
    if len(result.metrics) > 1:
        yield "convergence", _convergence(result, x_label)


def _state_trajectories(result: Result, state_limits: Tensor | None) -> Figure:
    """The first states of an online run, each in a panel with its limits."""
    names = result.state_names[:_MOST_STATES]
    time = array(result.history["position"])
    figure, axes = panels(rows=len(names), sharex=True)
    for i, (panel, name) in enumerate(zip(axes, names, strict=True)):
        panel.plot(time, array(result.history["states"][:, i]), linewidth=0.6)
        panel.set_ylabel(text(name))
        limits = [] if state_limits is None else state_limits[i].tolist()
        for limit in filter(math.isfinite, limits):
            panel.axhline(limit, color="C3", linewidth=0.8)
    axes[0].set_title("State trajectories")
    axes[-1].set_xlabel("plant time (s)")
    return figure


def _weights(result: Result, role: str, x_label: str) -> Figure:
    """The weights of the critic or of the actor. Their names have the form "role/term"."""
    columns = [i for i, name in enumerate(result.weight_names) if name.startswith(role)]
    terms = [result.weight_names[i].removeprefix(f"{role}/") for i in columns]
    weights = result.history["weights"][:, columns]
    title = f"{role.capitalize()} weights"
    return _curves(result.history["position"], weights, terms, title, x_label)


def _convergence(result: Result, x_label: str) -> Figure:
    """The run's metrics, with a vertical line between the rounds of a fit."""
    names_by_panel = _metrics_by_panel(result.metrics)
    position = array(result.metrics["position"])
    figure, axes = panels(rows=max(1, len(names_by_panel)), sharex=True)
    for panel, (title, names) in zip(axes, names_by_panel.items(), strict=False):
        for name in names:
            positive_values = np.ma.masked_less_equal(array(result.metrics[name]), 0)
            panel.plot(position, positive_values, ".-", markersize=2, label=name)
        panel.set(ylabel=title, yscale="linear" if title == "share" else "log")
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        panel.grid(alpha=0.3)
        for measures in result.rounds[:-1]:
            panel.axvline(measures["iteration"], color="0.7", linewidth=0.8)
    axes[0].set_title("Convergence")
    axes[-1].set_xlabel(x_label)
    return figure


def _metrics_by_panel(metrics: dict[str, Tensor]) -> dict[str, list[str]]:
    """The names of the metrics that a logarithmic axis can show, under their panel's title."""
    showable = [name for name, values in metrics.items() if (values[values.isfinite()] > 0).any()]
    names_by_panel = {}
    for title, pattern in _METRICS_OF_PANEL.items():
        names = [name for name in showable if re.search(pattern, name)]
        if names:
            names_by_panel[title] = names
    return names_by_panel


def prediction(problem: Problem, episode: Episode) -> Figure:
    """An episode beside what the model of the earlier ones predicts for it."""
    names = problem.state_names[:_MOST_STATES]
    time = array(episode.times)
    figure, axes = panels(rows=len(names), sharex=True)
    for i, (panel, name) in enumerate(zip(axes, names, strict=True)):
        panel.plot(time, array(episode.states[:, i]), ".", markersize=3, label="measured")
        if episode.predicted is not None:
            panel.plot(time, array(episode.predicted[:, i]), linewidth=1, label="predicted")
        panel.set_ylabel(text(name))
    axes[0].set_title(f"Episode {episode.number}: {episode.outcome}")
    axes[0].legend(frameon=False, ncols=2)
    axes[-1].set_xlabel("time (s)")
    return figure


def _curves(x: Tensor, values: Tensor, names: Sequence[str], title: str, x_label: str) -> Figure:
    """One panel with a curve over x, (T,), for each column of `values`, (T, curves)."""
    figure, (panel,) = panels()
    lines = panel.plot(array(x), array(values), linewidth=1.3)
    for line in lines[_N_COLOURS:]:
        line.set_linestyle("--")
    panel.set(title=title, xlabel=x_label)
    panel.grid(alpha=0.3)
    if len(names) <= _MOST_LEGEND_ENTRIES:
        figure.legend(lines, map(text, names), loc="outside right upper", frameon=False)
    return figure


# Figures over the states.


def _state_space_figures(result: Result, problem: Problem) -> NamedFigures:
    x = plane(problem)
    value = torch.stack([critic(x) for critic in result.critics]).sum(0)
    policy = result.controller.feedback(x)
    if result.disturbance is not None:
        policy = torch.cat([policy, result.disturbance(x)], -1)
    yield "maps", maps(problem, x, value, policy)

    if "residual/by_state" in result.curves:
        yield "residual", _residual(problem, result.curves["residual/by_state"])

    if problem.optimum is not None:
        deviation = x - problem.set_point
        value_error = value - problem.optimum.value(deviation)
        yield "value_error", _surface(problem, x, value_error, "Value error")

        # At each state, the input with the largest error is shown.
        input_errors = policy - problem.trim - problem.optimum.policy(deviation)
        worst_input = input_errors.abs().argmax(-1, keepdim=True)
        policy_error = input_errors.gather(-1, worst_input).squeeze(-1)
        yield "policy_error", _surface(problem, x, policy_error, "Policy error")


def plane(problem: Problem, size: int = 41) -> Tensor:
    """A grid (size, size, n) over the region's first two states, the others at the set point.

    The first state changes along a row, and the second along a column.
    """
    shares = torch.linspace(0, 1, size).to(problem.dtype_and_device)
    low, high = problem.region.bounds.T
    x = problem.set_point.repeat(size, size, 1)
    x[..., 0] = low[0] + shares[None, :] * (high[0] - low[0])
    if problem.n_states > 1:
        x[..., 1] = low[1] + shares[:, None] * (high[1] - low[1])
    return x


def maps(problem: Problem, x: Tensor, value: Tensor, policy: Tensor) -> Figure:
    """The value, (size, size), and the first inputs, (size, size, m), over the `plane` x."""
    input_names = problem.input_names[:_MOST_MAPPED_INPUTS]
    inputs = list(zip(input_names, policy.unbind(-1), strict=False))
    figure, (value_panel, *input_panels) = panels(1 + len(inputs))

    value_title = "value" if problem.n_players == 1 else "sum of the players' values"
    _draw_map(figure, value_panel, problem, x, value, value_title, "viridis")
    for panel, (name, u) in zip(input_panels, inputs, strict=True):
        _draw_map(figure, panel, problem, x, u, name, "RdBu_r")
    return figure


def _draw_map(
    figure: Figure,
    panel: Axes,
    problem: Problem,
    x: Tensor,
    values: Tensor,
    title: str,
    colour_map: str,
) -> None:
    """Draw values over the `plane` x as filled contours, or as a curve if there is one state."""
    panel.set(title=text(title) + _slice_note(problem), xlabel=text(problem.state_names[0]))
    if problem.n_states == 1:
        panel.plot(array(x[0, :, 0]), array(values[0]))
        return
    heights = array(values.nan_to_num())
    contours = panel.contourf(
        array(x[..., 0]), array(x[..., 1]), heights, levels=20, cmap=colour_map
    )
    figure.colorbar(contours, ax=panel)
    panel.set_ylabel(text(problem.state_names[1]))


def _surface(problem: Problem, x: Tensor, values: Tensor, title: str) -> Figure:
    """Values over the `plane` x as a surface, or as a curve if there is one state."""
    names = [text(name) for name in problem.state_names]
    if problem.n_states == 1:
        return _curves(x[0, :, 0], values[0], [], title, names[0])

    figure = Figure(figsize=(6, 4.6), dpi=100)
    panel = figure.add_subplot(projection="3d")
    heights = np.ma.filled(array(values), np.nan)
    panel.plot_surface(
        array(x[..., 0]),
        array(x[..., 1]),
        heights,
        cmap="viridis",
        rcount=21,
        ccount=21,
        linewidth=0,
    )
    panel.set(xlabel=names[0], ylabel=names[1], title=title + _slice_note(problem))
    panel.zaxis.set_major_formatter("{x:.2g}")
    panel.tick_params(axis="z", pad=8)
    panel.locator_params(nbins=5)
    return figure


def _slice_note(problem: Problem) -> str:
    return "\n(other states at the set point)" if problem.n_states > 2 else ""


def _residual(problem: Problem, rows: Tensor) -> Figure:
    """The Bellman residual over the states. Each row is a state's deviation, then its residual."""
    x = array(rows[:, :-1] + problem.set_point)
    residuals = rows[:, -1]
    label = "residual over the usual cost"
    figure, (panel,) = panels()
    panel.set(title="Bellman residual on held-out windows", xlabel=text(problem.state_names[0]))
    if problem.n_states == 1:
        panel.plot(x[:, 0], array(residuals), ".")
        panel.set_ylabel(label)
        return figure

    # The colours are symmetric about zero, and need a range even if all residuals are zero.
    largest = float(residuals.nan_to_num(0.0, 0.0, 0.0).abs().max()) or 1.0
    points = panel.scatter(
        x[:, 0],
        x[:, 1],
        c=array(residuals),
        cmap="RdBu_r",
        vmin=-largest,
        vmax=largest,
        edgecolors="0.6",
        linewidths=0.3,
    )
    figure.colorbar(points, ax=panel, label=label)
    panel.set_ylabel(text(problem.state_names[1]))
    return figure


def _coverage(result: Result, visited: Tensor) -> Figure:
    """The visited states, (samples, n), with the region's outline, in a panel for each pair."""
    names = [text(name) for name in result.state_names]
    n_states = len(names)
    spacing = 1 + len(visited) // _MOST_SCATTERED_POINTS
    x = array(visited[::spacing])
    low, high = array(result.region.bounds).T

    figure, axes = panels(min(_MOST_STATE_PAIRS, math.ceil(n_states / 2)))
    figure.suptitle(f"The data covered {result.evidence['coverage']:.0%} of the region (red)")
    if n_states == 1:
        (panel,) = axes
        panel.hist(x[:, 0], bins=40)
        panel.axvspan(low[0], high[0], fill=False, edgecolor="C3")
        panel.set_xlabel(names[0])
        return figure

    for pair, panel in enumerate(axes):
        # The last of an odd number of states is paired with the one before it.
        j = min(2 * pair + 1, n_states - 1)
        i = j - 1
        panel.scatter(x[:, i], x[:, j], s=4, alpha=0.5, linewidths=0)
        width = high[i] - low[i]
        height = high[j] - low[j]
        panel.add_patch(Rectangle((low[i], low[j]), width, height, fill=False, edgecolor="C3"))
        panel.set(xlabel=names[i], ylabel=names[j])
    return figure
