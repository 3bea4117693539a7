"""A run's figures."""

import io
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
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

_MOST_LABELS = 14
_PANELS = {
    "residual": "residual",
    "error": "^error/",
    "share": "radius|returning",
    "excitation": "^excitation/",
    "norms": "^norms/|_norm$",
    "discount": "discount",
    "step": "conditioning|damping",
}


def _curves(x: Tensor, values: Tensor, names: Sequence[str], title: str, axis: str) -> Figure:
    figure, (axes,) = panels()
    lines = axes.plot(array(x), array(values), linewidth=1.3)
    for line in lines[10:]:
        line.set_linestyle("--")
    axes.set(title=title, xlabel=axis)
    axes.grid(alpha=0.3)
    if len(names) <= _MOST_LABELS:
        figure.legend(lines, map(text, names), loc="outside right upper", frameon=False)
    return figure


def plane(problem: Problem, size: int = 41) -> Tensor:
    """States (size, size, n) over the first two states, the others at the set point."""
    steps = torch.linspace(0, 1, size).to(problem.dtype_and_device)
    x, (low, high) = problem.set_point.repeat(size, size, 1), problem.region.bounds.T
    for i, along in enumerate([steps[None, :], steps[:, None]][: problem.n_states]):
        x[..., i] = low[i] + along * (high[i] - low[i])
    return x


def _surface(problem: Problem, x: Tensor, values: Tensor, title: str) -> Figure:
    names = [text(name) for name in problem.state_names]
    if problem.n_states == 1:
        return _curves(x[0, :, 0], values[0], [], title, names[0])
    figure = Figure(figsize=(6, 4.6), dpi=100)
    axes: Any = figure.add_subplot(projection="3d")
    surface = array(x[..., 0]), array(x[..., 1]), array(values).filled(np.nan)  # type: ignore[attr-defined]
    axes.plot_surface(*surface, cmap="viridis", rcount=21, ccount=21, linewidth=0)
    axes.set(xlabel=names[0], ylabel=names[1], title=title + _slice_note(problem))
    axes.zaxis.set_major_formatter("{x:.2g}")
    axes.tick_params(axis="z", pad=8)
    axes.locator_params(nbins=5)
    return figure


def _slice_note(problem: Problem) -> str:
    return "\n(other states at the set point)" if problem.n_states > 2 else ""


def maps(problem: Problem, x: Tensor, value: Tensor, policy: Tensor) -> Figure:
    """The value and the first inputs over `plane`."""
    summed = "value" if problem.n_players == 1 else "sum of the players' values"
    shown = [(summed, value), *zip(problem.input_names[:2], policy.unbind(-1), strict=False)]
    figure, axes = panels(len(shown))
    names = [text(name) for name in problem.state_names]
    for own, (title, values) in zip(axes, shown, strict=True):
        own.set(title=text(title) + _slice_note(problem), xlabel=names[0])
        if problem.n_states == 1:
            own.plot(array(x[0, :, 0]), array(values[0]))
            continue
        colours = "viridis" if own is axes[0] else "RdBu_r"
        mesh = array(x[..., 0]), array(x[..., 1]), array(values.nan_to_num())
        figure.colorbar(own.contourf(*mesh, levels=20, cmap=colours), ax=own)
        own.set_ylabel(names[1])
    return figure


def _residual(problem: Problem, rows: Tensor) -> Figure:
    x, values = array(rows[:, :-1] + problem.set_point), array(rows[:, -1])
    figure, (axes,) = panels()
    names, label = [text(name) for name in problem.state_names], "residual over the usual cost"
    if problem.n_states == 1:
        axes.plot(x[:, 0], values, ".")
    else:
        size = float(rows[:, -1].nan_to_num(0.0, 0.0, 0.0).abs().max()) or 1.0
        style = {
            "cmap": "RdBu_r",
            "vmin": -size,
            "vmax": size,
            "edgecolors": "0.6",
            "linewidths": 0.3,
        }
        figure.colorbar(axes.scatter(x[:, 0], x[:, 1], c=values, **style), ax=axes, label=label)
    title = "Bellman residual on held-out windows"
    axes.set(title=title, xlabel=names[0], ylabel=[*names, label][1])
    return figure


def _states(result: Result, limits: Tensor | None) -> Figure:
    history, shown = result.history, result.state_names[:6]
    figure, axes = panels(rows=len(shown), sharex=True)
    for own, name, values in zip(axes, shown, history["states"].T, strict=False):
        own.plot(array(history["position"]), array(values), linewidth=0.6)
        own.set_ylabel(text(name))
    for own, pair in zip(axes, [] if limits is None else limits.tolist(), strict=False):
        for limit in filter(math.isfinite, pair):
            own.axhline(limit, color="C3", linewidth=0.8)
    axes[0].set_title("State trajectories")
    axes[-1].set_xlabel("plant time (s)")
    return figure


def prediction(problem: Problem, episode: Episode) -> Figure:
    """An episode beside what the model of the earlier ones predicts for it."""
    shown, times = problem.state_names[:6], array(episode.times)
    figure, axes = panels(rows=len(shown), sharex=True)
    for i, (own, name) in enumerate(zip(axes, shown, strict=True)):
        own.plot(times, array(episode.states[:, i]), ".", markersize=3, label="measured")
        if episode.predicted is not None:
            own.plot(times, array(episode.predicted[:, i]), linewidth=1, label="predicted")
        own.set_ylabel(text(name))
    axes[0].set_title(f"Episode {episode.number}: {episode.outcome}")
    axes[0].legend(frameon=False, ncols=2)
    axes[-1].set_xlabel("time (s)")
    return figure


def _coverage(result: Result, visited: Tensor) -> Figure:
    pairs = min(3, math.ceil(len(result.state_names) / 2))
    figure, axes = panels(pairs)
    x, bounds = array(visited[:: 1 + len(visited) // 2000]), array(result.region.bounds)
    for number, own in enumerate(axes):
        j = min(2 * number + 1, len(bounds) - 1)
        i = max(0, j - 1)
        if i == j:
            own.hist(x[:, i], bins=40)
            own.axvspan(*bounds[i], fill=False, edgecolor="C3")
        else:
            own.scatter(x[:, i], x[:, j], s=4, alpha=0.5, linewidths=0)
            size = np.diff(bounds[[i, j]])[:, 0]
            own.add_patch(Rectangle(tuple(bounds[[i, j], 0]), *size, fill=False, edgecolor="C3"))
            own.set_ylabel(text(result.state_names[j]))
        own.set_xlabel(text(result.state_names[i]))
    figure.suptitle(f"The data covered {result.evidence['coverage']:.0%} of the region (red)")
    return figure


def _convergence(result: Result, axis: str) -> Figure:
    """Quantities of one kind share a panel, so that none squashes another."""
    groups = {
        title: [
            name
            for name, values in result.metrics.items()
            if re.search(pattern, name) and ((values > 0) & values.isfinite()).any()
        ]
        for title, pattern in _PANELS.items()
    }
    groups = {title: names for title, names in groups.items() if names}
    figure, axes = panels(rows=max(1, len(groups)), sharex=True)
    for own, (title, names) in zip(axes, groups.items(), strict=False):
        for name in names:
            values = array(result.metrics[name])
            own.plot(
                array(result.metrics["position"]),
                np.ma.masked_less_equal(values, 0),
                ".-",
                markersize=2,
                label=name,
            )
        own.set(ylabel=title, yscale="linear" if title == "share" else "log")
        own.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        own.grid(alpha=0.3)
        for measured in result.rounds[:-1]:
            own.axvline(measured["iteration"], color="0.7", linewidth=0.8)
    axes[0].set_title("Convergence")
    axes[-1].set_xlabel(axis)
    return figure


def _on_states(result: Result, problem: Problem) -> Result:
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


def _each_figure(result: Result, problem: Problem) -> Iterator[tuple[str, Figure]]:
    if isinstance(result.networks[1], Charted):
        result = _on_states(result, problem)
    history = result.history
    axis = "plant time (s)" if "states" in history else "iteration"
    if "states" in history:
        yield "states", _states(result, problem.state_limits)
    for role in ("critic", "actor") if "weights" in history else ():
        own = [i for i, name in enumerate(result.weight_names) if name.startswith(role)]
        names = [result.weight_names[i].partition("/")[2] for i in own]
        title, values = f"{role.capitalize()} weights", history["weights"][:, own]
        yield f"{role}_weights", _curves(history["position"], values, names, title, axis)
    if len(result.metrics) > 1:
        yield "convergence", _convergence(result, axis)
    yield from log_figures(result)
    if result.visited is not None and "coverage" in result.evidence:
        yield "coverage", _coverage(result, result.visited)
    if result.estimates:  # there is no map from outputs to inputs
        return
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
        gap = policy - problem.trim - problem.optimum.policy(deviation)
        worst = gap.gather(-1, gap.abs().argmax(-1, keepdim=True))[..., 0]
        yield (
            "value_error",
            _surface(problem, x, value - problem.optimum.value(deviation), "Value error"),
        )
        yield "policy_error", _surface(problem, x, worst, "Policy error")


@torch.no_grad()
def draw(result: Result, problem: Problem) -> dict[str, bytes]:
    """Every figure that applies to the run, as PNG data."""
    return {name: png(figure) for name, figure in _each_figure(result, problem)}


def png(figure: Figure) -> bytes:
    data = io.BytesIO()
    figure.savefig(data, format="png")
    return data.getvalue()
