"""The engines against hand-written loops on Case 1, one's own laws, and `fit` against OpenControl.

pip install numba OpenControl==0.3 control
python benchmarks/speed.py [engines] [laws] [opencontrol] [--commit HASH]

The table "laws" also times `unroll` as it was on an earlier commit, which it takes from git.
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import reference_loops
import versus_opencontrol
from common import command_line, isolated, library, one_of, print_table, timed

DURATION, SEEDS = 100.0, 64
FREQUENCIES = (np.arange(100) + np.random.default_rng(0).uniform(size=100)) / 2


def policy_error(actor_weights):
    x1, x2 = np.meshgrid(*[np.linspace(-1, 1, 65)] * 2)
    features = np.stack([x1 * np.cos(2 * x1), x1, x2 * np.cos(2 * x1), x2], -1)
    return float(abs(features @ (np.asarray(actor_weights) - [0, 0, -1, -2])).max())


def by_hand(kind):
    if kind == "torchdiffeq":
        library()
    loop = (
        reference_loops.numba_loop()
        if kind == "numba"
        else getattr(reference_loops, f"{kind}_loop")
    )
    loop(FREQUENCIES, 0.1)
    repeats = 1 if kind == "torchdiffeq" else 3
    weights, seconds = timed(lambda: loop(FREQUENCIES, DURATION), repeats=repeats)
    return seconds, policy_error(weights[3:])


def case1(sirl, **signal):
    terms = ["x1*cos(2*x1)", "x1", "x2*cos(2*x1)", "x2"]
    return {
        "problem": sirl.make_problem("benchmark"),
        "networks": (
            sirl.Critic(sirl.Polynomial(2, 2, min_degree=2), weights=[1, 1, 1]),
            sirl.Actor(sirl.Formulas(2, terms), weights=[0.5, -0.5, -0.5, -0.5]),
        ),
        "law": sirl.Gradient(rate=1000),
        "exploration": sirl.Sinusoids(amplitude=1, max_frequency=50, **{"stop": 90, **signal}),
        "window": 0.025,
    }


def single(engine, repeats):
    """`learn` as a whole: the verdict, TensorBoard events and the checkpoint are included."""
    sirl = library()

    def run(duration, engine):
        with tempfile.TemporaryDirectory() as folder:
            options, record = (
                case1(sirl, frequencies=FREQUENCIES),
                sirl.RunFolder(folder, figures=False),
            )
            return sirl.learn(**options, duration=duration, engine=engine, callbacks=[record])

    run(0.1, "eager")  # imports
    result, seconds = timed(lambda: run(DURATION, engine), repeats=repeats)
    return seconds, result.policy_error


def batch():
    sirl = library()
    results, seconds = timed(
        lambda: sirl.learn_batch(**case1(sirl), seeds=range(SEEDS), duration=DURATION)
    )
    return seconds, float(np.median([result.policy_error for result in results]))


def stepping():
    """The online loop alone, once the step is built, with all series written to TensorBoard."""
    sirl = library()

    def once():
        ticks = []

        def tick(run, progress):
            # The last metrics are otherwise measured and written after the verdict.
            if progress.fraction == 1:
                run.metrics.end()
                board._add_metrics(run)
            ticks.append((time.perf_counter(), float(progress.position[-1])))

        with tempfile.TemporaryDirectory() as folder:
            board = sirl.TensorBoard(folder)
            clock = sirl.Callback()
            clock.records = True
            clock.on_progress = tick
            options = case1(sirl, frequencies=FREQUENCIES)
            result = sirl.learn(**options, duration=DURATION, callbacks=[board, clock])
        seconds, simulated = np.subtract(ticks[-1], ticks[0])
        return seconds * DURATION / simulated, result.policy_error

    # As for the loops by hand, the quickest of three runs counts.
    return min(once() for _ in range(3))


def process_rows():
    """Each from the start of its interpreter to the end."""
    script = "import speed; speed.reference_loops.numpy_loop(speed.FREQUENCIES, speed.DURATION)"
    with tempfile.TemporaryDirectory() as folder:
        commands = {
            "NumPy script": ["-c", script],
            "`sirl figures=false`": [
                "-m",
                "sirl_torch",
                "figures=false",
                f"hydra.run.dir={folder}",
            ],
        }
        reference = None
        for name, arguments in commands.items():
            run = partial(subprocess.run, [sys.executable, *arguments], cwd=Path(__file__).parent)
            seconds = timed(partial(run, check=True, capture_output=True))[1]
            reference = reference or seconds
            yield name, seconds, seconds / reference


def engine_rows():
    routes = [
        ("NumPy loop", 1, by_hand, "numpy"),
        ("numba loop", 1, by_hand, "numba"),
        ("bare torchdiffeq", 1, by_hand, "torchdiffeq"),
        ("`engine=eager`", 1, single, "eager", 1),
        ("`engine=auto`, with its build", 1, single, "auto", 1),
        ("`engine=auto`, the loop alone", 1, stepping),
        (f"{SEEDS} seeds in one batch", SEEDS, batch),
    ]
    reference = None
    for name, runs, *call in routes:
        (seconds, error), peak = isolated(*call)
        reference = reference or seconds
        yield name, seconds, seconds / runs / reference, error, peak


def held_on_deep_networks(is_own):
    """The seconds of the paper's law in its held form: built in, or as a user would write it."""
    sirl = library()

    class Own(sirl.TuningFlow):
        def forward(self, t, weights, error, regressor):
            return -1000 * regressor * error / (1 + regressor.square().sum(-1, keepdim=True)) ** 2

    problem = sirl.make_problem("benchmark")
    options = {
        "networks": sirl.make_networks(problem, "mlp", hidden=[8]),
        "law": Own(form="held") if is_own else sirl.Gradient(rate=1000),
        "window": 0.05,
        "verdict_duration": 1,
    }
    sirl.learn(problem, duration=0.1, **options)  # imports
    return timed(lambda: sirl.learn(problem, duration=20, **options))[1]


def step_of_unroll():
    """The seconds of the first step of training through 40 windows of Case 1, with any build."""
    sirl = library()

    def step(duration):
        sirl.unroll(**case1(sirl), duration=duration).bellman_error.square().sum().backward()

    step(0.05)  # imports
    return timed(lambda: step(1.0))[1]


def step_of_unroll_on(commit):
    here = Path(__file__).parent
    run = partial(subprocess.run, check=True, capture_output=True)
    with tempfile.TemporaryDirectory() as folder:
        archive = run(["git", "archive", commit, "sirl_torch", "conf"], cwd=here.parent).stdout
        run(["tar", "-x", "-C", folder], input=archive)
        script = "import speed; print(speed.step_of_unroll())"
        environment = os.environ | {"PYTHONPATH": folder}
        return float(run([sys.executable, "-c", script], cwd=here, env=environment).stdout)


def law_rows(commit):
    built_in, own = (isolated(held_on_deep_networks, is_own)[0] for is_own in (False, True))
    yield "One's own flow, held, on a small deep network", own, "`Gradient`", own / built_in
    seconds, _ = isolated(step_of_unroll)
    yield "A step of `unroll`", seconds, f"Commit {commit}", seconds / step_of_unroll_on(commit)


if __name__ == "__main__":
    tables = ["engines", "laws", "opencontrol"]
    parser = command_line(__doc__)
    parser.add_argument("tables", nargs="*", type=one_of(tables), default=tables)
    parser.add_argument("--commit", default="a95c254", help="the one that `unroll` is timed on")
    asked = parser.parse_args()
    parts = asked.tables
    if "engines" in parts:
        print_table(["Whole process", "Seconds", "Over NumPy"], process_rows())
        header = ["Route", "Seconds", "Each run / NumPy", "Policy error", "Peak MB"]
        print_table(header, engine_rows())
    if "laws" in parts:
        print_table(["What", "Seconds", "Beside", "Ratio"], law_rows(asked.commit))
    if "opencontrol" in parts:
        versus_opencontrol.main()
