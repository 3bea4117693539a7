"""Ctrl-C ends a search. It does not pass for one trial fit that failed."""

import signal

import pytest

import sirl_torch as sirl


class Interrupting(sirl.ExactSolve):
    """Ctrl-C is pressed at the start of its first solve."""

    solves = 0

    def solve(self, *arguments):
        self.solves += 1
        if self.solves == 1:
            signal.raise_signal(signal.SIGINT)
        return (yield from super().solve(*arguments))


@pytest.mark.parametrize(
    ("options", "period"),
    [({"D": [[1]], "attenuation": "auto"}, None), ({"rate_limits": 5}, 0.1)],
)
def test_no_further_fit_follows_ctrl_c(options, period):
    problem = sirl.Problem(sirl.LinearPlant([[-1]], [[1]]), **options)
    algorithm = Interrupting()
    # A process that runs in the background may have been started to ignore the signal.
    handler_before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            sirl.fit(problem, algorithm=algorithm, period=period)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler_before)
    assert algorithm.solves == 1
