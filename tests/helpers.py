"""Problems, data and independent truth that several test files use."""

import ctypes
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from scipy.linalg import solve_continuous_are
from scipy.signal import cont2discrete

import sirl_torch as sirl

ROOT = Path(__file__).parents[1]
# Stable, with three states and one input.
A3 = np.array([[0.0, 1.0, 0.0], [-2.0, -1.0, 1.0], [0.0, 0.0, -2.0]])
B3 = np.array([[0.0], [0.5], [2.0]])
PAPER_TERMS = ["x1*cos(2*x1)", "x1", "x2*cos(2*x1)", "x2"]
NONLINEAR = ["benchmark", "sine_gain", "quartic", "primbs_oscillator", "scalar_cubic", "rigid_body"]
LINEAR = [
    *("f16", "power_system", "diesel_engine", "double_integrator", "pendulum_upright"),
    *("unstable_third_order", "uncontrollable", "ammonia_reactor"),
]


def tensor(values):
    return torch.tensor(np.asarray(values), dtype=torch.float64)


def generator(seed=0):
    return torch.Generator().manual_seed(seed)


def riccati_gain(A, B, Q=None, R=None):
    A, B = np.asarray(A), np.asarray(B)
    Q, R = (
        np.eye(size) if M is None else np.asarray(M) for M, size in ((Q, len(A)), (R, len(B.T)))
    )
    return np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R))


def relative(got, expected):
    return np.linalg.norm(np.asarray(got) - np.asarray(expected)) / np.linalg.norm(expected)


def paper_networks(critic=(1, 1, 1), actor=(0.5, -0.5, -0.5, -0.5)):
    return (
        sirl.Critic(sirl.Polynomial(2, 2, min_degree=2), weights=critic),
        sirl.Actor(sirl.Formulas(2, PAPER_TERMS), weights=actor),
    )


def case1(amplitude=1.0, **changes):
    """The keyword arguments of the paper's Case 1."""
    return {
        "networks": paper_networks(),
        "law": sirl.Gradient(rate=1000),
        "exploration": sirl.Sinusoids(amplitude=amplitude, max_frequency=50, stop=90),
        "window": 0.025,
        "duration": 100,
        "engine": "eager",
        **changes,
    }


def weights_of(result):
    return torch.cat([p.detach().flatten() for n in result.networks for p in n.parameters()])


def linear_log(rows=3000, *, noise=0.0, seed=0, step=0.01, gain=None, excitation=1.0, hold=10):
    """(t, x, u) of the plant A3, B3, sampled exactly by SciPy."""
    random = np.random.default_rng(seed)
    transition, input_map, *_ = cont2discrete((A3, B3, np.eye(3), 0), step)
    u = excitation * random.uniform(-1, 1, (rows // hold + 1, 1)).repeat(hold, axis=0)[:rows]
    x = np.zeros((rows + 1, 3))
    x[0] = [0.3, -0.2, 0.1]
    for k in range(rows):
        if gain is not None:
            u[k] -= gain @ x[k]
        x[k + 1] = transition @ x[k] + input_map @ u[k]
    x = x[:-1]
    return step * np.arange(rows), x + noise * x.std(0) * random.normal(size=x.shape), u


def fit_log(data, **options):
    sizes = data.states.shape[1], data.inputs.shape[1]
    cost = sirl.QuadraticCost(*(np.eye(size) for size in sizes))
    return sirl.fit(sirl.Problem(None, cost), data, **options)


def python(*arguments, cwd=None):
    """Run a new interpreter, which must succeed, and give its output."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=cwd, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def compiled(folder, header, code):
    """A header and some code that calls it, built strictly, as a library."""
    (folder / "main.c").write_text(f'#include "{header}"\n{code}\n')
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "main.c", "-o", "law.so", "-lm"], cwd=folder, check=True)
    return ctypes.CDLL(str(folder / "law.so"))


class StopAfter(sirl.Callback):
    def __init__(self, reports):
        self.left = reports

    def on_progress(self, run, progress):
        self.left -= 1
        return self.left <= 0


def run_in_c(result, folder, readings, references=None, **options):
    """The inputs that the exported header gives for these readings, one after another."""
    sirl.export(result, folder / "law.h", name="law", force=True, **options)
    real = "float" if options.get("dtype") == "float32" else "double"
    body = "(void)r; law(y, u);"
    if result.controller.has_memory:
        body = "static law_state s; static int on; if (!on++) law_reset(&s); law_step(&s, y, r, u);"
    call = compiled(folder, "law.h", f"void call({real} *y, {real} *r, {real} *u) {{{body}}}").call
    kind = np.float32 if real == "float" else np.float64
    inputs = np.zeros((len(readings), len(result.input_names)), kind)
    for k, y in enumerate(np.array(readings, kind)):
        reference = None if references is None else np.array(references[k], kind).ctypes
        call(y.ctypes, reference, inputs[k].ctypes)
    return inputs


UNIT = """
import math
from pythonfmu import Fmi2Causality, Fmi2Slave, Real


class Pendulum(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.angle = self.speed = self.torque = 0.0
        self.register_variable(Real("torque", causality=Fmi2Causality.input))
        for name in ("angle", "speed"):
            self.register_variable(Real(name, causality=Fmi2Causality.output))
        height = {"getter": lambda: math.cos(self.angle), "setter": lambda value: None}
        self.register_variable(Real("height", causality=Fmi2Causality.local, **height))

    def do_step(self, time, step):
        push = 3 * math.sin(self.angle) - 0.5 * self.speed + 2 * self.torque
        self.angle, self.speed = self.angle + step * self.speed, self.speed + step * push
        return True
"""


def pendulum_unit(folder):
    (folder / "pendulum_unit.py").write_text(UNIT)
    python("-m", "pythonfmu", "build", "-f", "pendulum_unit.py", cwd=folder)
    return folder / "Pendulum.fmu"
