"""A stage of one's own: an event trigger, which acts while learning and in the exported C."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch
from scipy.linalg import solve_continuous_are

import sirl_torch as sirl


class EventTrigger(sirl.Stage):
    """It sends a new input only when the state has moved by `threshold` since the last one."""

    def __init__(self, n_states, threshold):
        super().__init__()
        self.threshold = threshold
        # The stage remembers the plant's state at the last event, and whether there has been one.
        self.state_size = n_states + 1

    def forward(self, signals, state):
        x_at_event = state[..., :-1]
        has_sent = state[..., -1:]
        moved = (signals.x - x_at_event).norm(dim=-1, keepdim=True)
        is_event = (moved > self.threshold) | (has_sent == 0)
        u = torch.where(is_event, signals.u, signals.last_input)
        x_at_event = torch.where(is_event, signals.x, x_at_event)
        return signals._replace(u=u), torch.cat([x_at_event, torch.ones_like(has_sent)], -1)


def share_held(inputs):
    return np.mean(np.diff(inputs, axis=0) == 0)


# While learning, the stage runs once a window. The method is off-policy, so the gain stays right.
A = np.array([[0.0, 1.0], [-1.0, -0.5]])
B = np.array([[0.0], [1.0]])
problem = sirl.Problem(sirl.LinearPlant(A, B), stages=[EventTrigger(2, threshold=0.01)])
result = sirl.learn(problem, window=0.01, duration=5, initial_state=[0.5, 0.0])
print(result)
riccati_gain = B.T @ solve_continuous_are(A, B, np.eye(2), np.eye(1))
print(f"held while learning: {share_held(result.history['inputs']):.0%} of the inputs")
assert share_held(result.history["inputs"]) > 0.3
assert np.allclose(result.K, riccati_gain, rtol=1e-4)

# The exported header holds the stage too. This driver runs it over a list of readings.
DRIVER = """#include "trigger.h"
void run(int steps, const double *x, double *u) {
    trigger_state state;
    trigger_reset(&state);
    for (int k = 0; k < steps; ++k) trigger_step(&state, x + 2 * k, 0, u + k);
}"""
readings = np.ascontiguousarray(result.history["states"])
from_c = np.zeros((len(readings), 1))
with tempfile.TemporaryDirectory() as folder:
    sirl.export(result, Path(folder, "trigger.h"), name="trigger")
    Path(folder, "run.c").write_text(DRIVER)
    command = ["cc", "-shared", "-fPIC", "run.c", "-o", "run.so", "-lm"]
    subprocess.run(command, cwd=folder, check=True)
    ctypes.CDLL(f"{folder}/run.so").run(len(readings), readings.ctypes, from_c.ctypes)

controller = result.make_controller()
from_python = [controller.step(x) for x in readings]
print(f"held in C: {share_held(from_c):.0%} of the inputs")
assert np.allclose(from_c, from_python, rtol=0, atol=1e-12)
assert share_held(from_c) > 0.3
