"""A learned controller as a file for deployment."""

import contextlib
import copy
import logging
import math
import re
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.algebra import tiny
from sirl_torch._base.checks import flag
from sirl_torch._base.errors import InputError, MissingExtraError, choice, require
from sirl_torch._base.randomness import stream
from sirl_torch._base.writing import PathLike, atomic
from sirl_torch.control.controller import Controller
from sirl_torch.io.export.c_header import c_header, is_taken
from sirl_torch.io.export.portable import Portable
from sirl_torch.io.export.running import Runner, c_runner, onnx_runner, stepping
from sirl_torch.reporting.result import Result

_FORMATS = {".pt2": "torch.export program", ".onnx": "model for ONNX", ".h": "C header"}
_DTYPES = {"float64": torch.float64, "float32": torch.float32}
_STEPS = 100  # of each half of the trial
_HARMLESS = 1e-3  # of the inputs' size: about the step of a 10-bit converter
_OTHER_ROUNDING = 10.0  # times torch's own, since another runtime sums in another order


def export(
    result: Result,
    path: PathLike,
    *,
    name: str = "sirl_controller",
    force: bool = False,
    dtype: str | None = None,
    memory: bool = False,
) -> Path:
    """Write the controller, with its set point, scaling and limits, in the format of the suffix.

    ".pt2" is a torch.export program and ".onnx" an ONNX model, both from (batch, n) to (batch, m).
    ".h" is a C99 header with the function `name`. A failed run is exported only with `force`.

    A controller with memory maps (y, reference, memory) to (u, the next memory), from a memory of
    zeros. In C, every controller has a struct `name_state`, and the functions `name_reset`,
    `name_resume` and `name_step`.

    The file is run and compared with the Python controller, if a C compiler or ONNX Runtime is at
    hand. One that differs is not written.

    Args:
        result: A finished run's.
        path: It ends in .h, .onnx or .pt2.
        name: Of the C function.
        force: Whether to export a failed run.
        dtype: "float64" or "float32". By default C has the first, and the others the result's own.
        memory: Whether to give a memory to a controller that needs none, so that it can repeat the
            last input after a bad reading.

    Returns:
        The path.

    Examples:
        >>> path = sirl.export(result, "controller.h", name="control")
    """
    target = Path(path)
    if target.suffix not in _FORMATS:
        raise InputError(str(path), f"has an unknown format; end it in {', '.join(_FORMATS)}")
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
    kind = result.trim.dtype if dtype is None else _DTYPES[choice("dtype", dtype, _DTYPES)]
    kind = torch.float64 if dtype is None and target.suffix == ".h" else kind
    exact = copy.deepcopy(result.controller).cpu().double().eval().requires_grad_(False)
    controller = copy.deepcopy(exact).to(kind)
    size = controller.memory_size if flag("memory", memory) or controller.has_memory else None
    with atomic(target) as scratch:
        try:
            run = _written(controller, result, scratch, target.suffix, name, size)
            readings, references = _trial(result, exact)
            found = run and run(readings.to(kind), references.to(kind))
        except (InputError, MissingExtraError, OSError):
            raise
        except Exception as error:  # the tracers and runtimes each have errors of their own
            cause = str(error).strip().partition("\n")[0][:300]
            raise InputError(
                "format",
                f"a {_FORMATS[target.suffix]} cannot hold this controller ({cause}); try another",
            ) from error
        _compare(exact, controller, size, readings, references, found)
    return target


class _Exported(nn.Module):
    def __init__(self, controller: Controller, *, portable: bool) -> None:
        super().__init__()
        self.controller, self.portable = controller, portable

    def forward(self, y: Tensor, reference: Any = None, memory: Any = None) -> Any:
        with Portable() if self.portable else contextlib.nullcontext():
            if memory is None:
                return self.controller.feedback(y)
            return self.controller.step(y, reference, memory)


def _written(
    controller: Controller, result: Result, path: Path, suffix: str, name: str, size: int | None
) -> Runner | None:
    if suffix == ".h":
        path.write_text(c_header(controller, name, result), encoding="utf-8")
        return c_runner(path, name, len(controller.trim), static=size is None)
    x = result.region.points(16)[:3].to(controller.trim)
    example = (x,) if size is None else (x, x.clone(), x.new_zeros(len(x), size))
    shapes = ({0: torch.export.Dim("batch")},) * len(example)
    if suffix == ".pt2":
        module = _Exported(controller, portable=False)
        program = torch.export.export(module, example, dynamic_shapes=shapes)
        for node in program.graph.nodes:  # they hold paths of this machine
            node.meta.pop("stack_trace", None)
        with warnings.catch_warnings(action="ignore"):
            torch.export.save(program, path)
            return stepping(torch.export.load(path).module(), size)
    require("onnxscript", "onnx")
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)  # it lists operators that it lacks
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            _Exported(controller, portable=True).eval(),
            example,
            path,
            input_names=["x"] if size is None else ["y", "reference", "memory"],
            output_names=["u"] if size is None else ["u", "next_memory"],
            dynamic_shapes=shapes,
            external_data=False,
            verbose=False,
        )
    return onnx_runner(path, size)


def _trial(result: Result, controller: Controller) -> tuple[Tensor, Tensor]:
    """Readings at all scales of the region, and references that first move and then stand."""
    point, random = controller.set_point, stream(0, "export")
    region = result.region.to(point)
    spread = torch.cat(
        [region.points(_STEPS // 2)[: _STEPS // 2], region.sample(_STEPS // 2, random)]
    )
    nearness = torch.logspace(-3, 0, len(spread), dtype=point.dtype)[:, None]
    readings = torch.cat([point + nearness * (spread - point), spread])
    path = torch.linspace(0, 2, len(readings), dtype=point.dtype).clamp_max(1)[:, None]
    return readings, point + controller.tracks * path.square() * (spread[-1] - point) / 2


@torch.no_grad()
def _compare(
    exact: Controller,
    controller: Controller,
    size: int | None,
    readings: Tensor,
    references: Tensor,
    found: Tensor | None,
) -> None:
    """Refuse a file that differs from its controller. Warn if rounding would show in the loop."""

    def inputs(own: Controller) -> Tensor:
        run = stepping(own.feedback if size is None else own.step, size)
        return run(readings.to(own.trim), references.to(own.trim)).double()

    def gap(other: Tensor) -> float:
        known = right.isfinite()
        errors = torch.where(known, (other - right).abs().nan_to_num(math.inf), 0.0)
        moves = torch.where(known, right - exact.trim, 0.0).abs().amax(0)
        return float((errors / moves.maximum(1e-9 * exact.trim.abs()).clamp_min(tiny(right))).max())

    right = inputs(exact)
    rounding = gap(inputs(controller)) if controller.trim.dtype != right.dtype else 0.0
    allowed = max(torch.finfo(controller.trim.dtype).eps ** 0.4, _OTHER_ROUNDING * rounding)
    if found is not None and not (missed := gap(found.double())) <= allowed:
        raise InputError(
            "format",
            f"the file's inputs differ from Python's by {missed:.2g} of their size, so it was not "
            "written; try another format, and keep the actor's forward to torch's operations",
        )
    if not rounding <= _HARMLESS:
        warnings.warn(
            f"in single precision the inputs are off by up to {rounding:.2%} of their size, which "
            "the loop may feel; export in float64, or measure from an origin nearer the set point",
            stacklevel=4,
        )
