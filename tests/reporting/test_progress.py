"""What a run shows while it goes on."""

import io
import sys

import pytest

import sirl_torch as sirl

PROBLEM = sirl.make_problem("double_integrator")


class Terminal(io.StringIO):
    def isatty(self):
        return True


class NotebookCell(io.StringIO):
    __module__ = "ipykernel.iostream"


def shown(stream, monkeypatch, verb=sirl.fit, **options):
    monkeypatch.setattr(sys, "stderr", stream)
    verb(PROBLEM, verdict_duration=0.1, **options)
    return stream.getvalue()


@pytest.mark.parametrize("stream", [Terminal, NotebookCell])
def test_a_bar_is_drawn_unless_it_is_turned_off(stream, monkeypatch):
    # A quick fit would otherwise end before its second drawing.
    monkeypatch.setattr("sirl_torch.reporting.progress_bar._SECONDS_BETWEEN_DRAWINGS", 0)
    text = shown(stream(), monkeypatch)
    assert "%|" in text
    assert "residual" in text
    assert shown(stream(), monkeypatch, progress=False) == ""


@pytest.mark.slow
def test_a_log_gets_whole_lines_ever_more_rarely(monkeypatch):
    class Clock(sirl.Callback):
        """Each stretch takes two seconds."""

        now = 0

        def monotonic(self):
            return self.now

        def on_progress(self, run, progress):
            self.now += 2

    clock = Clock()
    monkeypatch.setattr("sirl_torch.reporting.progress_bar.time", clock)
    options = {"law": sirl.Gradient(rate=1), "solver": sirl.Solver(method="euler", steps=1)}
    text = shown(
        io.StringIO(),
        monkeypatch,
        sirl.learn,
        window=0.05,
        duration=12,
        callbacks=[clock],
        **options,
    )
    assert [line.split(", Bellman")[0] for line in text.split("\n")] == [
        "online, Gradient 33%: t = 4 s",
        "online, Gradient 83%: t = 10 s",
        "",
    ]
