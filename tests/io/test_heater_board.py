"""The example of the docs: from a log of a simulated heater board to C, and back to the board."""

import ctypes
import random

import numpy as np
from helpers import ROOT, compiled, python
from tclab import TCLabModel

import sirl_torch

WRAPPER = """
static heaters_state state;
void reset(void) { heaters_reset(&state); }
void step(const double *y, const double *r, double *u) { heaters_step(&state, y, r, u); }
double period(void) { return HEATERS_PERIOD; }
"""


def test_the_header_holds_two_set_points_on_the_board(sirl, tmp_path):
    python(ROOT / "examples/heater_board.py", tmp_path / "heaters.csv")
    done = sirl(
        *("experiment=log", "data.path=heaters.csv", "data.outputs=[T1,T2]", "data.inputs=[Q1,Q2]"),
        *("problem.set_point=[45,38]", "problem.Q=[4,4]", "problem.R=[0.01,0.01]"),
        *("problem.input_limits=[[0,100],[0,100]]", "problem.track=true", "hydra.run.dir=run"),
    )
    assert done.status == 0
    assert "read 1,200 rows: 3597 s, sampled every 3 s" in done.err
    drawn = {path.stem for path in (tmp_path / "run/figures").iterdir()}
    assert {"prediction", "step_response", "margins"} <= drawn
    sirl_torch.export(sirl_torch.load("run"), "heaters.h", name="heaters")
    law = compiled(tmp_path, "heaters.h", WRAPPER)
    law.period.restype = ctypes.c_double

    random.seed(1)
    board = TCLabModel(synced=False)
    u = np.zeros(2)
    seen = []
    clock = 0.0
    law.reset()
    for reference in np.array([[45.0, 38.0], [55.0, 45.0]]):
        for _ in range(500):
            board.update(clock)
            seen.append(np.array([board.T1, board.T2]))
            law.step(seen[-1].ctypes, reference.ctypes, u.ctypes)
            assert 0 <= u.min() <= u.max() <= 100
            board.Q1(u[0])
            board.Q2(u[1])
            clock += law.period()
        # The sensors resolve 0.32 degrees.
        np.testing.assert_allclose(np.mean(seen[-200:], 0), reference, atol=0.03)
    assert (np.max(seen[-500:], 0) < reference + 1.5).all()
