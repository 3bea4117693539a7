"""A tape as machine code, by way of LLVM's assembly language.

The code is two functions. `@body` is the tape: it computes one round for one member. `@run` calls
it for each member and each round. Both find their tensors through a table of three integers for
each: its address, and its strides in bytes from round to round and from member to member. The
tensors are numbered in the table's order: the arguments, those that the tape reads, the outputs.

In the assembly, `%v7` is the value of node 7, and `%p2` points to this round's and this member's
part of tensor 2. All arithmetic is in double precision, whatever the tensors' dtypes.
"""

import ctypes
import functools
import struct
from collections.abc import Sequence
from typing import NamedTuple

import llvmlite.binding as llvm
import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.errors import Untraceable
from sirl_torch._compiler.scalars import ARITHMETIC, COMPARISONS, Node
from sirl_torch._compiler.tape import Tape


class _Storage(NamedTuple):
    """LLVM's type for an entry of a tensor, and its instructions to a double and back."""

    type: str
    to_double: str
    from_double: str


_STORAGE = {
    torch.float64: _Storage("double", to_double="bitcast", from_double="bitcast"),
    torch.float32: _Storage("float", to_double="fpext", from_double="fptrunc"),
    torch.bool: _Storage("i8", to_double="uitofp", from_double="fptoui"),
}

# With NaN on either side, an "ordered" comparison is false and an "unordered" one true, as in C.
_PREDICATES = {"lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge", "eq": "oeq", "ne": "une"}

# LLVM has these functions itself. All others are called in the C library.
_INTRINSICS = {"fabs": "llvm.fabs.f64", "sqrt": "llvm.sqrt.f64"}

# A loop that trains through `unroll` asks for the same two builds in every step.
_BUILDS_KEPT = 4

# This is `for member in range(members): for round in range(rounds): body(table, round, member)`.
_RUN = """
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
_RUN_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)


class Kernel:
    """The machine code of a tape, which runs it for each member, round after round.

    Args:
        tape: One round for one member.
        arguments: Examples of the tape's arguments. Only their dtypes matter.
        outputs: Likewise, of its outputs.
    """

    def __init__(self, tape: Tape, arguments: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        self._read = tape.read
        dtypes = [tensor.dtype for tensor in (*arguments, *tape.read, *outputs)]
        # The compiler owns the memory of the machine code, so it must live as long as the kernel.
        self._compiler = _built(_assembly(tape, dtypes))
        self._run = _RUN_SIGNATURE(self._compiler.get_function_address("run"))

    def __call__(self, arguments: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        """Fill `outputs`. Each tensor is (rounds, members, ...), and contiguous past those axes."""
        rows = [_table_row(tensor) for tensor in arguments]
        # All rounds and members share the tensors that the tape reads, so their strides are 0.
        rows += [(tensor.data_ptr(), 0, 0) for tensor in self._read]
        rows += [_table_row(tensor) for tensor in outputs]
        table = np.array(rows, dtype=np.int64)

        rounds, members = outputs[0].shape[:2]
        self._run(table.ctypes.data, rounds, members)


@functools.lru_cache(maxsize=_BUILDS_KEPT)
def _built(assembly: str) -> llvm.ExecutionEngine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    # The code is one straight line, which optimising would slow to build and hardly speed up.
    machine = llvm.Target.from_default_triple().create_target_machine(opt=0)
    compiler = llvm.create_mcjit_compiler(llvm.parse_assembly(assembly), machine)
    compiler.finalize_object()
    return compiler


def _table_row(tensor: Tensor) -> tuple[int, int, int]:
    """The address of a tensor, and its strides in bytes by round and by member."""
    entry_bytes = tensor.element_size()
    return tensor.data_ptr(), entry_bytes * tensor.stride(0), entry_bytes * tensor.stride(1)


def _assembly(tape: Tape, dtypes: Sequence[torch.dtype]) -> str:
    """The whole program, for tensors that have these dtypes in the table's order."""
    for dtype in dtypes:
        if dtype not in _STORAGE:
            raise Untraceable(f"the compiler lacks {dtype}")
    storages = [_STORAGE[dtype] for dtype in dtypes]

    body = _Body(storages)
    for tensor in range(len(storages)):
        body.locate(tensor)
    for index in tape.graph.needed_for(tape.outputs):
        body.compute(index, tape.graph.nodes[index])
    first_output = len(storages) - len(tape.outputs)
    for tensor, shadow in enumerate(tape.outputs, start=first_output):
        body.store(tensor, shadow)
    return body.text() + _RUN


class _Body:
    """The function `@body`, while it is being written."""

    def __init__(self, storages: Sequence[_Storage]) -> None:
        self._storages = storages
        self._instructions: list[str] = []
        self._declarations: set[str] = set()
        self._values: dict[int, str] = {}  # for each node so far, its register or its literal

    def locate(self, tensor: int) -> None:
        """Point to a tensor's part: address + round * its stride + member * its stride."""
        for column, field in enumerate(("base", "by.round", "by.member")):
            cell = f"%t{tensor}.{column}"
            self._instructions += [
                f"{cell} = getelementptr i64, ptr %table, i64 {3 * tensor + column}",
                f"%{field}{tensor} = load i64, ptr {cell}",
            ]
        self._instructions += [
            f"%r{tensor} = mul i64 %by.round{tensor}, %round",
            f"%m{tensor} = mul i64 %by.member{tensor}, %member",
            f"%o{tensor} = add i64 %r{tensor}, %m{tensor}",
            f"%a{tensor} = add i64 %base{tensor}, %o{tensor}",
            f"%p{tensor} = inttoptr i64 %a{tensor} to ptr",
        ]

    def compute(self, index: int, node: Node) -> None:
        """Compute a node, whose operands have been computed."""
        if node.operation == "constant":
            # LLVM reads a double exactly from its 64 bits in hexadecimal.
            bits = struct.pack(">d", float.fromhex(node.hex_value))
            self._values[index] = f"0x{bits.hex()}"
            return
        register = f"%v{index}"
        self._values[index] = register
        if node.operation == "load":
            self._instructions += self._load(register, node)
        else:
            self._instructions += self._operation(register, node)

    def store(self, tensor: int, shadow: Tensor) -> None:
        """Write the values of a shadow's nodes into an output."""
        storage = self._storages[tensor]
        for offset, index in enumerate(shadow.flatten().tolist()):
            entry = f"%s{tensor}.{offset}"
            self._instructions += [
                f"{entry}.at = getelementptr {storage.type}, ptr %p{tensor}, i64 {offset}",
                f"{entry} = {storage.from_double} double {self._values[index]} to {storage.type}",
                f"store {storage.type} {entry}, ptr {entry}.at",
            ]

    def text(self) -> str:
        """The function, after the declarations of those that it calls."""
        opening = "define void @body(ptr %table, i64 %round, i64 %member) {"
        return "\n".join(
            [*sorted(self._declarations), opening, *self._instructions, "ret void", "}\n"]
        )

    def _load(self, register: str, node: Node) -> list[str]:
        storage = self._storages[node.source]
        return [
            f"{register}.at = getelementptr {storage.type}, ptr %p{node.source}, i64 {node.offset}",
            f"{register}.raw = load {storage.type}, ptr {register}.at",
            f"{register} = {storage.to_double} {storage.type} {register}.raw to double",
        ]

    def _operation(self, register: str, node: Node) -> list[str]:
        operation = node.operation
        operands = [self._values[index] for index in node.operands]

        if operation in ARITHMETIC:
            left, right = operands
            return [f"{register} = {operation} double {left}, {right}"]

        if operation in COMPARISONS:
            left, right = operands
            return [
                f"{register}.is = fcmp {_PREDICATES[operation]} double {left}, {right}",
                f"{register} = uitofp i1 {register}.is to double",
            ]

        if operation == "select":
            condition, if_true, if_false = operands
            return [
                f"{register}.is = fcmp une double {condition}, 0.0",
                f"{register} = select i1 {register}.is, double {if_true}, double {if_false}",
            ]

        function = _INTRINSICS.get(operation, operation)
        parameters = ", ".join("double" for _ in operands)
        arguments = ", ".join(f"double {operand}" for operand in operands)
        self._declarations.add(f"declare double @{function}({parameters})")
        return [f"{register} = call double @{function}({arguments})"]
