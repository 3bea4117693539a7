"""What a model of the log predicts: the log itself, the closed loop's step, and its margins."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from sirl_torch.reporting.drawing import array, panels, text
from sirl_torch.reporting.result import Result

_MOST_SIGNALS = 4


def log_figures(result: Result) -> Iterator[tuple[str, Figure]]:
    for key, name, draw in (
        ("prediction/time", "prediction", _prediction),
        ("step/time", "step_response", _step),
        ("loop/frequency", "margins", _margins),
    ):
        if key in result.curves:
            yield name, draw(result)


def _prediction(result: Result) -> Figure:
    curves, names = result.curves, result.state_names[:_MOST_SIGNALS]
    figure, axes = panels(rows=len(names), sharex=True)
    time, point = array(curves["prediction/time"]), array(result.set_point)
    for i, (own, name) in enumerate(zip(axes, names, strict=True)):
        for part, style in (("measured", {"color": "0.6", "linewidth": 2}), ("predicted", {})):
            values = array(curves[f"prediction/{part}"][:, i]) + point[i]
            own.plot(time, values, **{"linewidth": 1, "label": part, **style})
        own.set_ylabel(text(name))
    horizon = float(curves["prediction/horizon"])
    axes[0].set_title(f"Held-out part of the log, predicted {horizon:.3g} s ahead")
    axes[0].legend(ncols=2)
    axes[-1].set_xlabel("time (s)")
    return figure


def _step(result: Result) -> Figure:
    curves, time = result.curves, array(result.curves["step/time"])
    figure, (outputs, inputs) = panels(rows=2, sharex=True)
    for i, name in enumerate(result.state_names[:_MOST_SIGNALS]):
        outputs.plot(time, array(curves["step/outputs"][:, i]), color=f"C{i}", label=text(name))
        outputs.axhline(float(curves["step/target"][i]), color=f"C{i}", linestyle=":")
    for i, name in enumerate(result.input_names[:_MOST_SIGNALS]):
        inputs.step(time, array(curves["step/inputs"][:, i]), where="post", label=text(name))
    for own, label in ((outputs, "change in outputs"), (inputs, "change in inputs")):
        own.legend()
        own.set_ylabel(label)
        own.grid(alpha=0.3)
    outputs.set_title("Predicted step of the set point (dotted), without input limits")
    inputs.set_xlabel("time (s)")
    return figure


def _margins(result: Result) -> Figure:
    curves, frequency = result.curves, array(result.curves["loop/frequency"])
    figure, (gain, phase) = panels(rows=2, sharex=True)
    for i, name in enumerate(result.input_names[:_MOST_SIGNALS]):
        size, angle = (array(curves[f"loop/{part}"][:, i]) for part in ("gain", "phase"))
        gain.loglog(frequency, size.clip(1e-12), color=f"C{i}", label=text(name))
        phase.semilogx(frequency, angle, color=f"C{i}")
        crossing = (size[:-1] > 1) != (size[1:] > 1)
        for own, values in ((gain, size), (phase, angle)):
            own.plot(frequency[1:][crossing], values[1:][crossing], "o", color=f"C{i}")
    gain.axhline(1, color="0.3", linewidth=0.8)
    low, high = phase.get_ylim()
    phase.hlines(range(-180 - 360 * 5, 900, 360), *frequency[[0, -1]], color="0.3", linewidth=0.8)
    phase.set(ylim=(max(min(low, -200), -740), high), xlabel="frequency (rad/s)", ylabel="degrees")
    gain.set(ylabel="loop gain", title=f"The loop, broken at each input\n{result.margins()}")
    gain.legend()
    for own in (gain, phase):
        own.grid(alpha=0.3)
    return figure
