"""A learned controller as a file for deployment."""

import copy
import logging
import re
import warnings
from pathlib import Path

import torch

from sirl_torch._base.errors import InputError, require
from sirl_torch._base.writing import PathLike, atomic, write_text
from sirl_torch._interop.c_header import c_header
from sirl_torch._verbs.result import Result

_SUFFIXES = (".pt2", ".onnx", ".h")


def export(
    result: Result, path: PathLike, *, name: str = "sirl_controller", force: bool = False
) -> Path:
    """Write the controller, with its set point, scaling and limits, in the format of the suffix.

    ".pt2" is a torch.export program and ".onnx" an ONNX model, both from (batch, n) to (batch, m).
    ".h" is a C99 header with the function `name`. A failed run is exported only with `force`.
    """
    target = Path(path)
    if target.suffix not in _SUFFIXES:
        raise InputError(str(path), f"has an unknown format; end it in {', '.join(_SUFFIXES)}")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise InputError("name", f"got {name!r}; give a C identifier of letters, digits and _")
    if not result.ok and not force:
        raise InputError(
            "force",
            f"this run's verdict is {result.verdict} ({result.reason}); to export it all the "
            "same, pass force=True or --force",
        )
    actor = copy.deepcopy(result.actor).cpu().eval().requires_grad_(False)
    if target.suffix == ".h":
        write_text(
            target, c_header(actor, name, result.state_names, result.input_names, result.verdict)
        )
        return target

    example, shapes = result.region.points(16)[:3].cpu(), ({0: torch.export.Dim("batch")},)
    if target.suffix == ".pt2":
        program = torch.export.export(actor, (example,), dynamic_shapes=shapes)
        for node in program.graph.nodes:  # they hold paths of this machine
            node.meta.pop("stack_trace", None)
        with atomic(target) as scratch:
            torch.export.save(program, scratch)
        return target

    require("onnxscript", "onnx")
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)  # it lists operators that it lacks
    with warnings.catch_warnings(action="ignore"), atomic(target) as scratch:
        torch.onnx.export(
            actor,
            (example,),
            scratch,
            input_names=["x"],
            output_names=["u"],
            dynamic_shapes=shapes,
            external_data=False,
            verbose=False,
        )
    return target
