"""Formulas in x1..xn, and u1..um, as straight-line programs over tensors.

Formulas come from config files and checkpoints, so they are interpreted, never evaluated as Python.
"""

import ast
import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.errors import InputError, suggest

_FUNCTIONS = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh"),
    *("exp", "log", "sqrt", "abs", "sign"),
)
_SYMBOLS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": torch.add,
    "-": torch.sub,
    "*": torch.mul,
    "/": torch.div,
    "**": torch.pow,
    "neg": torch.neg,
    "sat": partial(torch.clamp, min=-1.0, max=1.0),
    **{name: getattr(torch, name) for name in _FUNCTIONS},
}

Operand = int | float  # an int is the number of a register, a float is a constant


def _constant(value: float) -> Tensor:
    """Without axes, so that it follows the dtype and device of what it meets."""
    return torch.tensor(value, dtype=torch.float64)


def _prepared(name: str, operands: tuple[Operand, ...]) -> tuple[Callable[..., Any], list[Any]]:
    """An instruction in its fastest form: torch would wrap a Python number anew on every call."""
    if name != "**":
        return _OPERATIONS[name], [o if isinstance(o, int) else _constant(o) for o in operands]
    if isinstance(operands[1], float) and operands[1] == 2:
        return torch.mul, [operands[0]] * 2
    return torch.pow, list(operands)


class Program:
    """Maps states (..., n) to the formulas' values (..., len(formulas)).

    The first registers hold the states, then any inputs, which are passed joined to the states.
    Each instruction fills the next one. Constants are folded and repeated subexpressions are
    computed once.
    """

    def __init__(self, key: str, formulas: Sequence[Any], n_states: int, n_inputs: int = 0):
        self.key, self.n_states = key, n_states
        sizes = ("x", n_states), ("u", n_inputs)
        self.names = [f"{letter}{i + 1}" for letter, size in sizes for i in range(size)]
        self.instructions: list[tuple[str, tuple[Operand, ...]]] = []
        self._registers: dict[str, int] = {}
        if isinstance(formulas, str) or not isinstance(formulas, Sequence) or not formulas:
            raise InputError(key, f"got {formulas!r}; give a list of formulas such as 'x1*x2'")
        self.outputs = [self._parse(str(formula)) for formula in formulas]
        self._steps = [_prepared(*instruction) for instruction in self.instructions]

    def values(self, x: Tensor) -> list[Tensor | float]:
        """One entry for each formula; a constant formula gives a float."""
        registers = list(x.unbind(-1))
        for function, operands in self._steps:
            registers.append(function(*[registers[o] if type(o) is int else o for o in operands]))
        return [registers[o] if isinstance(o, int) else o for o in self.outputs]

    def __call__(self, x: Tensor) -> Tensor:
        # Beside a single state, a constant would impose its own dtype.
        return torch.stack(
            [v if isinstance(v, Tensor) else x.new_full(x.shape[:-1], v) for v in self.values(x)],
            -1,
        ).to(x.dtype)

    def _parse(self, text: str) -> Operand:
        try:
            if "\0" in text:
                raise SyntaxError
            return self._visit(ast.parse(text.replace("^", "**").strip(), mode="eval").body)
        except (SyntaxError, RecursionError, OverflowError, MemoryError, UnicodeError):
            raise InputError(
                self.key,
                f"cannot read the formula {text[:80]!r}; use x1..x{self.n_states}, numbers, pi, "
                f"+ - * / ** and {', '.join(_FUNCTIONS)}, sat(x, limit), deadzone(x, width)",
            ) from None

    def _visit(self, node: ast.expr) -> Operand:
        match node:
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.Name(id="pi"):
                return math.pi
            case ast.Name(id=name):
                if name not in self.names:
                    fix = suggest(name, self.names)
                    raise InputError(self.key, f"unknown state or input {name!r}; {fix}")
                return self.names.index(name)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self._visit(operand)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return self._emit("neg", self._visit(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _SYMBOLS:
                return self._emit(_SYMBOLS[type(op)], self._visit(left), self._visit(right))
            case ast.Call(
                func=ast.Name(id="sat" | "deadzone" as name), args=[own, *size], keywords=[]
            ) if len(size) < 2:
                value, limit = self._visit(own), self._visit(size[0]) if size else 1.0
                inside = self._emit("*", self._emit("sat", self._emit("/", value, limit)), limit)
                return inside if name == "sat" else self._emit("-", value, inside)
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
                if name in _FUNCTIONS:
                    return self._emit(name, self._visit(argument))
        raise SyntaxError

    def _emit(self, name: str, *operands: Operand) -> Operand:
        if all(isinstance(operand, float) for operand in operands):
            return float(_OPERATIONS[name](*map(_constant, operands)))
        signature = repr((name, operands))  # repr tells register 1 from the constant 1.0
        if signature not in self._registers:
            self._registers[signature] = len(self.names) + len(self.instructions)
            self.instructions.append((name, operands))
        return self._registers[signature]


class Scalar:
    """One formula as a map from states (..., n), and any inputs (..., m), to (...)."""

    def __init__(self, key: str, formula: str, n_states: int, n_inputs: int = 0) -> None:
        self.program = Program(key, [formula], n_states, n_inputs)

    def __call__(self, *variables: Tensor) -> Tensor:
        return self.program(torch.cat(variables, -1))[..., 0]


def with_state_names(text: str, names: Sequence[str]) -> str:
    """Put other names in place of x1, x2, ..."""
    return re.sub(
        r"\bx([1-9]\d*)\b",
        lambda found: names[int(found[1]) - 1] if int(found[1]) <= len(names) else found[0],
        text,
    )
