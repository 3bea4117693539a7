"""Time and peak memory against states, weights, batch size, duration and log rows.

python benchmarks/scaling.py [CHART.png]
"""

import time
from itertools import tee

import numpy as np
from common import command_line, isolated, library, print_table, timed
from speed import case1


def by_states(n):
    sirl, random = library(), np.random.default_rng(0)
    A, B = random.normal(size=(n, n)) / n**0.5, random.normal(size=(n, 1 + n // 4))
    problem = sirl.Problem(sirl.LinearPlant(A - 0.5 * np.eye(n), B))
    result, seconds = timed(lambda: sirl.fit(problem))
    assert result.gain_error < 1e-6
    return seconds


def by_weights(width, optimizer):
    """Seconds for each iteration."""
    sirl = library()
    problem = sirl.make_problem("benchmark")
    options = {
        "networks": sirl.make_networks(problem, "mlp", hidden=[width, width]),
        "optimizer": getattr(sirl, optimizer)(iterations=4),
    }

    class Clock(sirl.Callback):
        def on_progress(self, run, progress):
            ticks.append(time.perf_counter())

    ticks = []
    sirl.fit(problem, **options, episodes=2000, rounds=1, continuation=False, callbacks=[Clock()])
    return float(np.median(np.diff(ticks)))


def by_run(seeds, duration):
    sirl = library()
    options = {**case1(sirl, stop=None), "seeds": range(seeds), "engine": "compiled"}
    sirl.learn_batch(**options, duration=0.1)
    return timed(lambda: sirl.learn_batch(**options, duration=duration))[1]


def by_rows(rows):
    sirl = library()
    from logged import log_of

    problem = sirl.make_problem("f16")
    data = log_of(problem, episodes=rows // 1000, rows=1000, noise=0.01)
    return timed(lambda: sirl.fit(sirl.Problem(None, problem.cost), data))[1]


def weights_at(width):
    return 2 * width**2 + 12 * width + 8


# Panel, curve, function, and for each point its position and arguments.
CURVES = [
    ("states", "fit", by_states, [(n, n) for n in (2, 5, 10, 20, 35, 44, 100)]),
    *(
        ("weights", f"one {name} step", by_weights, [(weights_at(w), w, name) for w in widths])
        for name, widths in (("LevenbergMarquardt", (6, 12, 24)), ("MatrixFree", (12, 48, 224)))
    ),
    ("batch size", "Case 1, compiled", by_run, [(size, size, 100) for size in (1, 16, 64)]),
    ("plant seconds", "Case 1, compiled", by_run, [(t, 1, t) for t in (100, 1000)]),
    ("log rows", "fit", by_rows, [(rows, rows) for rows in (10**4, 10**5, 10**6)]),
]


def chart(rows, path):
    from matplotlib.figure import Figure

    figure, panels = (
        Figure(figsize=(13, 5), layout="constrained"),
        list(dict.fromkeys(r[0] for r in rows)),
    )
    axes = figure.subplots(2, len(panels), sharex="col")
    for panel, curve, *_ in CURVES:
        x, seconds, peak = zip(*(row[2:] for row in rows if row[:2] == (panel, curve)), strict=True)
        top, bottom = axes[:, panels.index(panel)]
        top.loglog(x, seconds, "o-", label=curve)
        top.legend(fontsize=9, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
        bottom.semilogx(x, peak, "o-")
        bottom.set(xlabel=panel, ylim=(0, 1.1 * max(row[-1] for row in rows)))
        bottom.tick_params(which="minor", labelbottom=False)
    axes[1, 0].set_xticks([2, 10, 100], ["2", "10", "100"])
    axes[0, 0].set_ylabel("seconds")
    axes[1, 0].set_ylabel("peak memory (MB)")
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("chart", nargs="?", default="scaling.png")
    path = parser.parse_args().chart
    measured = (
        (panel, curve, x, *isolated(function, *arguments))
        for panel, curve, function, points in CURVES
        for x, *arguments in points
    )
    for_table, for_chart = tee(measured)
    print_table(["Against", "Work", "Size", "Seconds", "Peak MB"], for_table)
    chart(list(for_chart), path)
