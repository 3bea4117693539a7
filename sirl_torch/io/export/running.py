"""Running an exported file, so that it can be compared with the Python controller.

Each format is wrapped as a `Runner`. Where this machine has nothing to run a format with, there is
None in its place.
"""

import importlib.util
import re
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.errors import require
from sirl_torch.io.export.c_compiler import build_library, find_compiler

# From readings and references, each (steps, n), to the controller's inputs, (steps, m).
Runner = Callable[[Tensor, Tensor], Tensor]

# A header's functions are given this name, so that the user's name cannot clash with the driver's.
_C_NAME = "sirl_checked"

# The driver is a C function that runs a header's controller over all steps.
_DRIVER = """#include "controller.h"
void run_all(int steps, int n, int m, const {real} *y, const {real} *reference, {real} *u) {{
    {name}_state state;
    {name}_reset(&state);
    for (int k = 0; k < steps; ++k) {call};
    (void)reference;
}}
"""
_STATIC_CALL = f"{_C_NAME}(y + k * n, u + k * m)"
_CALL_WITH_MEMORY = f"{_C_NAME}_step(&state, y + k * n, reference + k * n, u + k * m)"


def stepping(step: Callable, size: int | None) -> Runner:
    """The runner of a controller that is a Python function.

    Args:
        step: From y to u, or with a memory, from (y, reference, memory) to (u, the next memory).
            Each has a batch on its first axis.
        size: The length of the memory, or None if there is none.
    """

    def run(readings: Tensor, references: Tensor) -> Tensor:
        if size is None:
            return step(readings)
        memory = readings.new_zeros(1, size)
        inputs = []
        for y, reference in zip(readings, references, strict=True):
            u, memory = step(y[None], reference[None], memory)
            inputs.append(u)
        return torch.cat(inputs)

    return run


def onnx_runner(path: Path, size: int | None) -> Runner | None:
    """The runner of an ONNX model with a memory of this size, if ONNX Runtime is installed."""
    if importlib.util.find_spec("onnxruntime") is None:
        return None
    session = require("onnxruntime", "onnx").InferenceSession(path.read_bytes())
    argument_names = [argument.name for argument in session.get_inputs()]

    def step(*arguments: Tensor) -> Tensor | list[Tensor]:
        arrays = [argument.numpy() for argument in arguments]
        by_name = dict(zip(argument_names, arrays, strict=True))
        outputs = [torch.tensor(output) for output in session.run(None, by_name)]
        return outputs[0] if size is None else outputs

    return stepping(step, size)


def c_runner(path: Path, name: str, n_inputs: int, *, static: bool) -> Runner | None:
    """The runner of a C header, if there is a C compiler that works.

    Args:
        path: The header.
        name: The name of its controller.
        n_inputs: m.
        static: Whether to call the function with no memory, rather than `name_step`.
    """
    compiler = find_compiler()
    if compiler is None:
        return None

    def run(readings: Tensor, references: Tensor) -> Tensor:
        header = re.sub(rf"\b{name}(?=\(|_(state|reset|resume|step)\b)", _C_NAME, path.read_text())
        driver = _DRIVER.format(
            real="float" if readings.dtype == torch.float32 else "double",
            name=_C_NAME,
            call=_STATIC_CALL if static else _CALL_WITH_MEMORY,
        )

        n_steps, n_readings = readings.shape
        y = readings.contiguous().numpy()
        reference = references.contiguous().numpy()
        u = np.zeros((n_steps, n_inputs), y.dtype)
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            (Path(folder) / "controller.h").write_text(header)
            library = build_library(compiler, Path(folder), driver)
            library.run_all(n_steps, n_readings, n_inputs, y.ctypes, reference.ctypes, u.ctypes)
        return torch.from_numpy(u)

    return run
