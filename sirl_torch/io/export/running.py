"""Running an exported file, to compare it with the Python controller.

A runner maps readings and references, each (steps, n), to the inputs, (steps, m). It is None where
this machine has nothing to run the file with.
"""

import ctypes
import importlib.util
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.errors import require

Runner = Callable[[Tensor, Tensor], Tensor]

_DRIVER = """#include "controller.h"
void run_all(int steps, int n, int m, const {real} *y, const {real} *reference, {real} *u) {{
    {name}_state state;
    {name}_reset(&state);
    for (int k = 0; k < steps; ++k) {call};
    (void)reference;
}}
"""


def stepping(step: Callable[..., Any], size: int | None) -> Runner:
    """For a function of y alone, or of y, the reference and a memory of this size."""

    def run(readings: Tensor, references: Tensor) -> Tensor:
        if size is None:
            return step(readings)
        memory, inputs = readings.new_zeros(1, size), []
        for y, reference in zip(readings[:, None], references[:, None], strict=True):
            u, memory = step(y, reference, memory)
            inputs.append(u)
        return torch.cat(inputs)

    return run


def onnx_runner(path: Path, size: int | None) -> Runner | None:
    if importlib.util.find_spec("onnxruntime") is None:
        return None
    session = require("onnxruntime", "onnx").InferenceSession(path.read_bytes())
    names = [entry.name for entry in session.get_inputs()]

    def step(*given: Tensor) -> Any:
        found = session.run(None, {k: v.numpy() for k, v in zip(names, given, strict=True)})
        return torch.tensor(found[0]) if size is None else map(torch.tensor, found)

    return stepping(step, size)


def c_runner(path: Path, name: str, n_inputs: int, *, static: bool) -> Runner | None:
    if (compiler := shutil.which("cc")) is None:
        return None

    def run(readings: Tensor, references: Tensor) -> Tensor:
        real = "float" if readings.dtype == torch.float32 else "double"
        own = "sirl_checked"  # so that the user's name cannot clash with the driver's
        call = (
            "(y + k * n, u + k * m)"
            if static
            else "_step(&state, y + k * n, reference + k * n, u + k * m)"
        )
        given = [part.contiguous().numpy() for part in (readings, references)]
        inputs = np.zeros((len(readings), n_inputs), given[0].dtype)
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            text = re.sub(rf"\b{name}(?=\(|_(state|reset|resume|step)\b)", own, path.read_text())
            Path(folder, "controller.h").write_text(text)
            Path(folder, "run.c").write_text(_DRIVER.format(real=real, name=own, call=own + call))
            command = [compiler, "-std=c99", "-shared", "-fPIC", "run.c", "-o", "run.so", "-lm"]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            library = ctypes.CDLL(str(Path(folder, "run.so")))
            library.run_all(*readings.shape, n_inputs, *(a.ctypes for a in (*given, inputs)))
        return torch.from_numpy(inputs)

    return run
