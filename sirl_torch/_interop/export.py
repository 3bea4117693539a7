"""A learned controller as a file for deployment."""

import copy
import logging
import re
import warnings
from pathlib import Path

import torch

from sirl_torch._base.errors import InputError, Untraceable, require
from sirl_torch._base.writing import PathLike, atomic, write_text
from sirl_torch._interop.c_header import c_header, is_taken
from sirl_torch._interop.portable import PORTABLE, atan2
from sirl_torch._networks.bases import Formulas
from sirl_torch._networks.chart import Chart
from sirl_torch._runs.result import Result

_SUFFIXES = (".pt2", ".onnx", ".h")


def export(
    result: Result, path: PathLike, *, name: str = "sirl_controller", force: bool = False
) -> Path:
    """Write the controller, with its set point, scaling and limits, in the format of the suffix.

    ".pt2" is a torch.export program and ".onnx" an ONNX model, both from (batch, n) to (batch, m).
    ".h" is a C99 header with the function `name`. A failed run is exported only with `force`.

    A controller with memory maps (y, reference, memory) to (u, the next memory), from a memory of
    zeros. In C it has a struct `name_state`, and the functions `name_reset` and `name_step`.

    Args:
        result: A finished run's.
        path: It ends in .h, .onnx or .pt2.
        name: Of the C function.
        force: Whether to export a failed run.

    Returns:
        The path.

    Examples:
        >>> path = sirl.export(result, "controller.h", name="control")
    """
    target = Path(path)
    if target.suffix not in _SUFFIXES:
        raise InputError(str(path), f"has an unknown format; end it in {', '.join(_SUFFIXES)}")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise InputError("name", f"got {name!r}; give a C identifier of letters, digits and _")
    if target.suffix == ".h" and is_taken(name):
        raise InputError("name", f"{name!r} already means something in C; try {name}_law")
    if not result.ok and not force:
        raise InputError(
            "force",
            f"this run's verdict is {result.verdict} ({result.reason}); to export it all the "
            "same, pass force=True or --force",
        )
    controller = copy.deepcopy(result.controller).cpu().eval().requires_grad_(False)
    if target.suffix == ".h":
        try:
            write_text(target, c_header(controller, name, result))
        except Untraceable as reason:
            raise InputError("format", f"C cannot hold this actor, as {reason}; use ONNX") from None
        return target

    x, names = result.region.points(16)[:3].cpu(), (["x"], ["u"])
    example: tuple[torch.Tensor, ...] = (x,)
    if controller.memory_size:
        example = x, x.clone(), x.new_zeros(len(x), len(controller.update))
        names = ["y", "reference", "memory"], ["u", "next_memory"]
    shapes = ({0: torch.export.Dim("batch")},) * len(example)
    if target.suffix == ".pt2":
        program = torch.export.export(controller, example, dynamic_shapes=shapes)
        for node in program.graph.nodes:  # they hold paths of this machine
            node.meta.pop("stack_trace", None)
        with atomic(target) as scratch:
            torch.export.save(program, scratch)
        return target

    require("onnxscript", "onnx")
    for module in controller.modules():
        if isinstance(module, Formulas):
            module.program.substitute(PORTABLE)
        if isinstance(module, Chart):
            module.atan2 = atan2
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)  # it lists operators that it lacks
    with warnings.catch_warnings(action="ignore"), atomic(target) as scratch:
        torch.onnx.export(
            controller,
            example,
            scratch,
            input_names=names[0],
            output_names=names[1],
            dynamic_shapes=shapes,
            external_data=False,
            verbose=False,
        )
    return target
