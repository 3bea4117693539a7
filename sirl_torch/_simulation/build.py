"""Turning a tape into a shared library with AOTInductor."""

import shutil
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.writing import atomic
from sirl_torch._simulation.tape import Tape

_OPTIONS = {
    # The tensors are tiny: threads and hand-vectorised kernels cost more than they save, and
    # their headers would double the build time.
    "cpp.threads": 1,
    "cpp.simdlen": 1,
    "cpp.vec_isa_ok": False,
    "compile_threads": 1,
    # Allocating the intermediate tensors would take ten times as long as computing them.
    "aot_inductor.allow_stack_allocation": True,
    "force_pointwise_cat": True,
    "aot_inductor.precompile_headers": False,
}
_SMALL_PRODUCT = 64  # inner size up to which a fused loop beats a call to BLAS


def _product(left: Tensor, right: Tensor) -> Any:
    if left.shape[-1] > _SMALL_PRODUCT:
        return NotImplemented
    return (left.unsqueeze(-1) * right.unsqueeze(-3)).sum(-2)


def build(tape: Tape, inputs: Sequence[Tensor], target: Path) -> None:
    from torch._inductor import aot_compile
    from torch.fx.experimental.proxy_tensor import make_fx

    def function(*values: Tensor) -> list[Tensor]:
        return [output.clone() for output in tape.replay(values)]

    products = {torch.ops.aten.mm.default: _product, torch.ops.aten.bmm.default: _product}
    values = [value.detach().clone(memory_format=torch.contiguous_format) for value in inputs]
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        graph = make_fx(function, decomposition_table=products, tracing_mode="fake")(*values)
        options = {**_OPTIONS, "aot_inductor.output_path": str(Path(scratch) / "step.so")}
        library = aot_compile(graph, tuple(values), options=options)
        with atomic(target) as path:
            shutil.copyfile(str(library), path)
