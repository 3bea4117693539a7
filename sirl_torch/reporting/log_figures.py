"""Figures of what a model of a log predicts: the log itself, a step response, and the margins."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sirl_torch.reporting.drawing import array, panels, text
from sirl_torch.reporting.result import Result

# A figure shows no more than this many outputs, and as many inputs.
_MOST_SIGNALS = 4
# At these phases, in degrees, the loop's feedback is positive.
_CRITICAL_PHASES = range(-180 - 5 * 360, 900, 360)


def log_figures(result: Result) -> Iterator[tuple[str, Figure]]:
    """Each figure that the result has curves for, with its name."""
    if "prediction/time" in result.curves:
        yield "prediction", _prediction(result)
    if "step/time" in result.curves:
        yield "step_response", _step_response(result)
    if "loop/frequency" in result.curves:
        yield "margins", _margins(result)


def _prediction(result: Result) -> Figure:
    """The held-out part of the log beside the model's prediction, with a panel for each output."""
    curves = result.curves
    names = result.state_names[:_MOST_SIGNALS]
    time = array(curves["prediction/time"])
    set_point = array(result.set_point)

    figure, axes = panels(rows=len(names), sharex=True)
    for i, (panel, name) in enumerate(zip(axes, names, strict=True)):
        measured = array(curves["prediction/measured"][:, i]) + set_point[i]
        predicted = array(curves["prediction/predicted"][:, i]) + set_point[i]
        panel.plot(time, measured, label="measured", linewidth=2, color="0.6")
        panel.plot(time, predicted, label="predicted", linewidth=1)
        panel.set_ylabel(text(name))

    horizon = float(curves["prediction/horizon"])
    axes[0].set_title(f"Held-out part of the log, predicted {horizon:.3g} s ahead")
    axes[0].legend(ncols=2)
    axes[-1].set_xlabel("time (s)")
    return figure


def _step_response(result: Result) -> Figure:
    """The outputs and inputs of the model's closed loop after a step of the set point."""
    curves = result.curves
    time = array(curves["step/time"])
    figure, (output_panel, input_panel) = panels(rows=2, sharex=True)

    for i, name in enumerate(result.state_names[:_MOST_SIGNALS]):
        colour = f"C{i}"
        output_panel.plot(time, array(curves["step/outputs"][:, i]), color=colour, label=text(name))
        output_panel.axhline(float(curves["step/target"][i]), color=colour, linestyle=":")
    output_panel.set_title("Predicted step of the set point (dotted), without input limits")
    output_panel.set_ylabel("change in outputs")

    for i, name in enumerate(result.input_names[:_MOST_SIGNALS]):
        input_panel.step(time, array(curves["step/inputs"][:, i]), where="post", label=text(name))
    input_panel.set_xlabel("time (s)")
    input_panel.set_ylabel("change in inputs")

    for panel in (output_panel, input_panel):
        panel.legend()
        panel.grid(alpha=0.3)
    return figure


def _margins(result: Result) -> Figure:
    """The Bode plot of the loop, broken at each input, with dots at the gain crossovers."""
    curves = result.curves
    frequency = array(curves["loop/frequency"])
    figure, (gain_panel, phase_panel) = panels(rows=2, sharex=True)

    for i, name in enumerate(result.input_names[:_MOST_SIGNALS]):
        colour = f"C{i}"
        gain = array(curves["loop/gain"][:, i])
        phase = array(curves["loop/phase"][:, i])
        # A logarithmic axis cannot show a gain of zero.
        gain_panel.loglog(frequency, gain.clip(1e-12), color=colour, label=text(name))
        phase_panel.semilogx(frequency, phase, color=colour)

        crosses_one = (gain[:-1] > 1) != (gain[1:] > 1)
        crossovers = frequency[1:][crosses_one]
        gain_panel.plot(crossovers, gain[1:][crosses_one], "o", color=colour)
        phase_panel.plot(crossovers, phase[1:][crosses_one], "o", color=colour)

    gain_panel.axhline(1, color="0.3", linewidth=0.8)
    gain_panel.set(ylabel="loop gain", title=f"The loop, broken at each input\n{result.margins()}")
    gain_panel.legend()
    _mark_critical_phases(phase_panel, frequency)
    phase_panel.set(xlabel="frequency (rad/s)", ylabel="degrees")
    for panel in (gain_panel, phase_panel):
        panel.grid(alpha=0.3)
    return figure


def _mark_critical_phases(panel: Axes, frequency: np.ndarray) -> None:
    """Draw a line at each critical phase, without letting those lines widen the view."""
    bottom, top = panel.get_ylim()
    panel.hlines(_CRITICAL_PHASES, frequency[0], frequency[-1], color="0.3", linewidth=0.8)
    # The view always shows -180 degrees, and no more than two turns of a delay's falling phase.
    bottom = min(bottom, -200)
    bottom = max(bottom, -740)
    panel.set_ylim(bottom, top)
