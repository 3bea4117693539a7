"""A learned controller as a file for deployment, which is tried before it is kept."""

import contextlib
import logging
import math
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sirl_torch._base.algebra import tiny
from sirl_torch._base.checks import flag
from sirl_torch._base.errors import InputError, MissingExtraError, choice, require
from sirl_torch._base.inference import outside_inference_mode
from sirl_torch._base.layers import copy_of
from sirl_torch._base.randomness import stream
from sirl_torch._base.writing import PathLike, atomic
from sirl_torch.control.controller import Controller
from sirl_torch.core.region import Region
from sirl_torch.io.export.c_header import c_header, is_taken
from sirl_torch.io.export.portable import Portable
from sirl_torch.io.export.running import Runner, c_runner, onnx_runner, stepping
from sirl_torch.reporting.result import Result

_FORMATS = {".pt2": "torch.export program", ".onnx": "model for ONNX", ".h": "C header"}
_DTYPES = {"float64": torch.float64, "float32": torch.float32}

# The trial reads this many states of the region, first drawn toward the set point and then as is.
_TRIAL_STATES = 100
# A file's inputs may always differ from Python's by the precision's epsilon to this power.
_TOLERANCE_EXPONENT = 0.4
# They may also differ by this many times torch's rounding error, since another runtime sums in
# another order.
_ROUNDING_FACTOR = 10.0
# A rounding error of this share of the inputs' size is about the step of a 10-bit converter.
_HARMLESS_ROUNDING = 1e-3
# An input that never leaves its trim is taken to move by this share of it.
_LEAST_MOVE = 1e-9


@outside_inference_mode()
def export(
    result: Result,
    path: PathLike,
    *,
    name: str = "sirl_controller",
    force: bool = False,
    dtype: str | None = None,
    memory: bool = False,
) -> Path:
    """Write the controller, with its set point, stages and limits, in the format of the suffix.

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
    _check_format_and_name(path, name)
    if not result.ok and not force:
        raise InputError(
            "force",
            f"this run's verdict is {result.verdict} ({result.reason}); to export it all the "
            "same, pass force=True or --force",
        )

    # The file is written from `controller`, and compared with `exact`, which is in float64.
    precision = _precision(result, target.suffix, dtype)
    exact = copy_of(result.controller).cpu().double().eval().requires_grad_(False)
    controller = copy_of(exact).to(precision)
    with_memory = flag("memory", memory) or controller.has_memory
    memory_size = controller.memory_size if with_memory else None

    with atomic(target) as scratch:
        try:
            runner = _write(controller, result, scratch, name, memory_size)
            trial = _Trial.over(result.region, exact)
            inputs_of_file = None if runner is None else trial.run(runner, precision)
        except (InputError, MissingExtraError, OSError):
            raise
        except Exception as error:
            # The tracers and the runtimes each have errors of their own.
            raise InputError(
                "format",
                f"a {_FORMATS[target.suffix]} cannot hold this controller ({_first_line(error)}); "
                "try another",
            ) from error
        _compare(exact, controller, memory_size, trial, inputs_of_file)
    return target


def _check_format_and_name(path: PathLike, name: str) -> None:
    suffix = Path(path).suffix
    if suffix not in _FORMATS:
        raise InputError(str(path), f"has an unknown format; end it in {', '.join(_FORMATS)}")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise InputError("name", f"got {name!r}; give a C identifier of letters, digits and _")
    if suffix == ".h" and is_taken(name):
        raise InputError("name", f"{name!r} already means something in C or C++; try {name}_law")


def _precision(result: Result, suffix: str, dtype: str | None) -> torch.dtype:
    if dtype is not None:
        return _DTYPES[choice("dtype", dtype, _DTYPES)]
    return torch.float64 if suffix == ".h" else result.trim.dtype


def _first_line(error: Exception) -> str:
    """The start of an error's message, which may run to pages."""
    line, _, _ = str(error).strip().partition("\n")
    return line[:300]


# Writing each format. A `memory_size` of None stands for a plain function from x to u.


def _write(
    controller: Controller, result: Result, path: Path, name: str, memory_size: int | None
) -> Runner | None:
    """Write the format of the path's suffix. Give a runner of the file, if one can be had here."""
    if path.suffix == ".h":
        path.write_text(c_header(controller, name, result), encoding="utf-8")
        return c_runner(path, name, len(controller.trim), static=memory_size is None)

    # The tracers need example arguments. They would take a batch of one for a fixed size.
    y = result.region.points(16)[:3].to(controller.trim)
    example: tuple[Tensor, ...] = (y,)
    if memory_size is not None:
        example = (y, y.clone(), y.new_zeros(len(y), memory_size))

    if path.suffix == ".pt2":
        return _write_program(controller, path, example, memory_size)
    return _write_onnx(controller, path, example, memory_size)


def _write_program(
    controller: Controller, path: Path, example: tuple[Tensor, ...], memory_size: int | None
) -> Runner:
    module = _Exported(controller, portable=False)
    program = torch.export.export(module, example, dynamic_shapes=_any_batch_size(example))
    # The stack traces hold paths of this machine.
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)
    with warnings.catch_warnings(action="ignore"):
        torch.export.save(program, path)
        return stepping(torch.export.load(path).module(), memory_size)


def _write_onnx(
    controller: Controller, path: Path, example: tuple[Tensor, ...], memory_size: int | None
) -> Runner | None:
    require("onnxscript", "onnx")
    # The exporter would list all the operators that it lacks, used or not.
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            _Exported(controller, portable=True).eval(),
            example,
            path,
            input_names=["x"] if memory_size is None else ["y", "reference", "memory"],
            output_names=["u"] if memory_size is None else ["u", "next_memory"],
            dynamic_shapes=_any_batch_size(example),
            external_data=False,
            verbose=False,
        )
    _remove_onnx_metadata(path)
    return onnx_runner(path, memory_size)


def _remove_onnx_metadata(path: Path) -> None:
    """Rewrite a model without the exporter's remarks, which hold paths of this machine."""
    onnx = require("onnx", "onnx")
    model = onnx.load(path)
    parts = [model]
    while parts:
        part = parts.pop()
        for field, value in part.ListFields():
            if field.name in ("metadata_props", "doc_string"):
                part.ClearField(field.name)
            elif field.message_type is not None:
                is_one_part = hasattr(value, "ListFields")
                parts += [value] if is_one_part else value
    onnx.save(model, path)


def _any_batch_size(example: tuple[Tensor, ...]) -> tuple[dict[int, torch.export.Dim], ...]:
    """The `dynamic_shapes` which say that all arguments share a first axis of any length."""
    batch = torch.export.Dim("batch")
    return tuple({0: batch} for _ in example)


class _Exported(nn.Module):
    """The module that is traced: a controller's `step` if a memory is given, or else `feedback`.

    Args:
        controller: What is exported.
        portable: Whether to use only operations that keep their precision in ONNX Runtime.
    """

    def __init__(self, controller: Controller, *, portable: bool) -> None:
        super().__init__()
        self.controller = controller
        self.portable = portable

    def forward(
        self, y: Tensor, reference: Tensor | None = None, memory: Tensor | None = None
    ) -> Tensor | tuple[Tensor, Tensor]:
        with Portable() if self.portable else contextlib.nullcontext():
            if reference is None or memory is None:
                return self.controller.feedback(y)
            return self.controller.step(y, reference, memory)


# Trying the file.


class _Trial(NamedTuple):
    """The readings and references, each (steps, n), on which a file and Python must agree."""

    readings: Tensor
    references: Tensor

    @classmethod
    def over(cls, region: Region, controller: Controller) -> "_Trial":
        """Readings at all scales of the region, and references that first move and then stand."""
        set_point = controller.set_point
        region = region.to(set_point)
        half = _TRIAL_STATES // 2
        states = torch.cat([region.points(half)[:half], region.sample(half, stream(0, "export"))])
        scales = torch.logspace(-3, 0, len(states), dtype=set_point.dtype)[:, None]
        near_states = set_point + scales * (states - set_point)
        readings = torch.cat([near_states, states])
        if not controller.tracks:
            return cls(readings, set_point.repeat(len(readings), 1))

        # The reference speeds up for half of the trial, and then stands halfway to the last state.
        ramp = torch.linspace(0, 2, len(readings), dtype=set_point.dtype).clamp_max(1)[:, None]
        return cls(readings, set_point + ramp.square() * (states[-1] - set_point) / 2)

    def run(self, runner: Runner, precision: torch.dtype) -> Tensor:
        """The inputs, (steps, m) in float64, that a runner of this precision gives."""
        return runner(self.readings.to(precision), self.references.to(precision)).double()

    def run_in_python(self, controller: Controller, memory_size: int | None) -> Tensor:
        """The same from the controller itself."""
        step = controller.feedback if memory_size is None else controller.step
        return self.run(stepping(step, memory_size), controller.trim.dtype)


@torch.no_grad()
def _compare(
    exact: Controller,
    controller: Controller,
    memory_size: int | None,
    trial: _Trial,
    inputs_of_file: Tensor | None,
) -> None:
    """Refuse a file that differs from its controller. Warn if rounding would show in the loop."""
    precision = controller.trim.dtype
    exact_inputs = trial.run_in_python(exact, memory_size)
    rounding_error = 0.0
    if precision != torch.float64:
        rounded_inputs = trial.run_in_python(controller, memory_size)
        rounding_error = _relative_error(rounded_inputs, exact_inputs, exact.trim)

    # Both comparisons are written so that NaN fails them.
    if inputs_of_file is not None:
        error = _relative_error(inputs_of_file, exact_inputs, exact.trim)
        least_tolerance = torch.finfo(precision).eps ** _TOLERANCE_EXPONENT
        if not error <= max(least_tolerance, _ROUNDING_FACTOR * rounding_error):
            raise InputError(
                "format",
                f"the file's inputs differ from Python's by {error:.2g} of their size, so it was "
                "not written; try another format, and keep the actor's forward to torch's "
                "operations",
            )
    if not rounding_error <= _HARMLESS_ROUNDING:
        warnings.warn(
            f"in single precision the inputs are off by up to {rounding_error:.2%} of their size, "
            "which the loop may feel; export in float64, or measure from an origin nearer the set "
            "point",
            stacklevel=4,
        )


def _relative_error(inputs: Tensor, exact_inputs: Tensor, trim: Tensor) -> float:
    """The largest error in `inputs`, (steps, m), as a share of how far that input leaves its trim.

    Steps at which the exact input is not finite do not count.
    """
    counts = exact_inputs.isfinite()
    errors = torch.where(counts, (inputs - exact_inputs).abs().nan_to_num(math.inf), 0.0)
    moves = torch.where(counts, exact_inputs - trim, 0.0).abs().amax(0)
    sizes = moves.maximum(_LEAST_MOVE * trim.abs()).clamp_min(tiny(exact_inputs))
    return float((errors / sizes).max())
