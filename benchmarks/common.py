"""What the benchmarks share: arguments, measuring in a process of its own, and printing tables."""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor


def command_line(description):
    """A parser for a script's arguments, whose help is the script's docstring."""
    return argparse.ArgumentParser(
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )


def one_of(names):
    """An argument's `type` that refuses other names. `choices` would refuse a default list too."""

    def checked(name):
        if name not in names:
            raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(names)}")
        return name

    return checked


def timed(function, *, repeats=1):
    """The function's last value, and its shortest wall time."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        value = function()
        times.append(time.perf_counter() - began)
    return value, min(times)


def _with_peak(function, arguments):
    value = function(*arguments)
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return value, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def isolated(function, *arguments):
    """The function's value from a new process, and that process's peak memory in MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def library():
    """sirl_torch on one thread, so that ratios compare work and not cores."""
    import torch

    import sirl_torch

    torch.set_num_threads(1)
    return sirl_torch


def cell(value):
    if not isinstance(value, float):
        return "-" if value is None else str(value)
    if 0 < abs(value) < 0.01:
        return f"{value:.1e}"
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def print_table(header, rows):
    """Markdown, a row at a time."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(cell, row))} |", flush=True)
