"""A tape as machine code, by LLVM."""

import ctypes
import struct
from collections.abc import Sequence

import llvmlite.binding as llvm
import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.errors import Untraceable
from sirl_torch._compiler.scalars import COMPARISONS
from sirl_torch._compiler.tape import Tape

# How an entry of each dtype is stored, widened to a double, and narrowed again.
_TYPES = {
    torch.float64: ("double", "bitcast", "bitcast"),
    torch.float32: ("float", "fpext", "fptrunc"),
    torch.bool: ("i8", "uitofp", "fptoui"),
}
_INTRINSICS = ("fabs", "sqrt")
# For each tensor, the table holds its address, then its strides in bytes by round and by member.
_LOOPS = """
define void @run(ptr %table, i64 %rounds, i64 %members) {
entry:
  %total = mul i64 %rounds, %members
  br label %loop
loop:
  %i = phi i64 [0, %entry], [%next, %loop]
  %member = udiv i64 %i, %rounds
  %round = urem i64 %i, %rounds
  call void @body(ptr %table, i64 %round, i64 %member)
  %next = add i64 %i, 1
  %more = icmp ult i64 %next, %total
  br i1 %more, label %loop, label %end
end:
  ret void
}
"""


def _address(tensor: int) -> str:
    return "\n".join(
        [
            *(
                f"%t{tensor}.{j} = getelementptr i64, ptr %table, i64 {3 * tensor + j}\n"
                f"%{name}{tensor} = load i64, ptr %t{tensor}.{j}"
                for j, name in enumerate(("base", "by.round", "by.member"))
            ),
            f"%r{tensor} = mul i64 %by.round{tensor}, %round",
            f"%m{tensor} = mul i64 %by.member{tensor}, %member",
            f"%o{tensor} = add i64 %r{tensor}, %m{tensor}",
            f"%a{tensor} = add i64 %base{tensor}, %o{tensor}",
            f"%p{tensor} = inttoptr i64 %a{tensor} to ptr",
        ]
    )


def _source(tape: Tape, dtypes: Sequence[torch.dtype]) -> str:
    """`dtypes` are those of the arguments, the tensors that are read, and the outputs."""
    if unknown := set(dtypes) - set(_TYPES):
        raise Untraceable(f"the compiler lacks {unknown.pop()}")
    lines, names, declared = list(map(_address, range(len(dtypes)))), {}, set()
    for i in tape.graph.needed_for(tape.outputs):
        (operation, *operands), v = tape.graph.nodes[i], f"%v{i}"
        names[i] = v
        if operation == "constant":
            names[i] = "0x" + struct.pack(">d", float.fromhex(operands[0])).hex()
            continue
        if operation == "load":
            kind, widen, _ = _TYPES[dtypes[operands[0]]]
            lines.append(
                f"{v}.at = getelementptr {kind}, ptr %p{operands[0]}, i64 {operands[1]}\n"
                f"{v}.raw = load {kind}, ptr {v}.at\n{v} = {widen} {kind} {v}.raw to double"
            )
            continue
        a, *others = given = [names[operand] for operand in operands]
        if operation in ("fadd", "fsub", "fmul", "fdiv"):
            lines.append(f"{v} = {operation} double {a}, {others[0]}")
        elif operation in COMPARISONS:
            lines.append(f"{v}.is = fcmp {COMPARISONS[operation]} double {a}, {others[0]}")
            lines.append(f"{v} = uitofp i1 {v}.is to double")
        elif operation == "select":
            lines.append(f"{v}.is = fcmp une double {a}, 0.0")
            lines.append(f"{v} = select i1 {v}.is, double {others[0]}, double {others[1]}")
        else:
            name = f"llvm.{operation}.f64" if operation in _INTRINSICS else operation
            declared.add(f"declare double @{name}({', '.join(['double'] * len(given))})")
            lines.append(f"{v} = call double @{name}({', '.join(f'double {o}' for o in given)})")
    for tensor, shadow in enumerate(tape.outputs, len(dtypes) - len(tape.outputs)):
        kind, _, narrow = _TYPES[dtypes[tensor]]
        for offset, node in enumerate(shadow.flatten().tolist()):
            v = f"%s{tensor}.{offset}"
            lines.append(
                f"{v}.at = getelementptr {kind}, ptr %p{tensor}, i64 {offset}\n"
                f"{v} = {narrow} double {names[node]} to {kind}\nstore {kind} {v}, ptr {v}.at"
            )
    opening = "define void @body(ptr %table, i64 %round, i64 %member) {"
    return "\n".join([*declared, opening, *lines, "ret void\n}", _LOOPS])


class Kernel:
    """Runs the tape for each member, round after round."""

    def __init__(self, tape: Tape, arguments: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        self.read = tape.read
        source = _source(tape, [tensor.dtype for tensor in (*arguments, *tape.read, *outputs)])
        # The code is one straight line, which optimising would slow to build and hardly speed up.
        machine = llvm.Target.from_default_triple().create_target_machine(opt=0)
        self._code = llvm.create_mcjit_compiler(llvm.parse_assembly(source), machine)
        self._code.finalize_object()
        kind = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
        self._run = kind(self._code.get_function_address("run"))

    def __call__(self, arguments: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        """Each is (rounds, members, ...), and contiguous past those two axes."""

        def row(tensor: Tensor) -> list[int]:
            size = tensor.element_size()
            return [tensor.data_ptr(), size * tensor.stride(0), size * tensor.stride(1)]

        read = ([tensor.data_ptr(), 0, 0] for tensor in self.read)
        table = np.array([*map(row, arguments), *read, *map(row, outputs)], dtype=np.int64)
        self._run(table.ctypes.data, *outputs[0].shape[:2])
