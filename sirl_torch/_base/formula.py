"""Formulas in x1..xn, and u1..um, as straight-line programs over tensors.

Formulas come from config files and checkpoints, so they are interpreted, never evaluated as Python.
A program works on a list of registers. The first ones hold the variables, and each instruction
fills the next one. With two states, "x2*cos(2*x1)" becomes

    register 0 = x1
    register 1 = x2
    register 2 = 2.0 * register 0
    register 3 = cos(register 2)
    register 4 = register 1 * register 3
"""

import ast
import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from sirl_torch._base.errors import HOW_TO_AVOID_TIME, TIME_NAMES, InputError, suggest

_FUNCTIONS = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh"),
    *("exp", "log", "sqrt", "abs", "sign"),
)
_SYMBOLS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    "+": torch.add,
    "-": torch.sub,
    "*": torch.mul,
    "/": torch.div,
    "**": torch.pow,
    "neg": torch.neg,
    "sat": partial(torch.clamp, min=-1.0, max=1.0),
    **{name: getattr(torch, name) for name in _FUNCTIONS},
}

# An int is the number of a register, and a float is a constant.
Operand = int | float


class _Instruction(NamedTuple):
    """A torch function, and its arguments: numbers of registers, or constants."""

    function: Callable[..., Tensor]
    operands: Sequence[Operand | Tensor]


class Program:
    """Formulas as one map from variables (..., n + m) to their values (..., len(formulas)).

    The variables are the n states, followed by any m inputs. `key` is the setting that an error
    names. `outputs` holds the register, or the constant, that gives each formula's value.
    """

    def __init__(
        self, key: str, formulas: Sequence[str | float], n_states: int, n_inputs: int = 0
    ) -> None:
        if isinstance(formulas, str) or not isinstance(formulas, Sequence) or not formulas:
            raise InputError(key, f"got {formulas!r}; give a list of formulas such as 'x1*x2'")
        parser = _Parser(key, n_states, n_inputs)
        self.formulas = [str(formula) for formula in formulas]
        self.outputs = [parser.parse(str(formula)) for formula in formulas]
        self._instructions = parser.instructions

    def __call__(self, x: Tensor) -> Tensor:
        columns = [
            value if isinstance(value, Tensor) else x.new_full(x.shape[:-1], value)
            for value in self.values(x)
        ]
        # A single state has no axes, as a constant has none, so the constant's float64 would win.
        return torch.stack(columns, -1).to(x.dtype)

    def values(self, x: Tensor) -> list[Tensor | float]:
        """The value of each formula, (...). A constant formula gives a float."""
        registers = list(x.unbind(-1))
        for function, operands in self._instructions:
            # isinstance is slow on a tensor, and this loop runs at every step of a simulation.
            arguments = [
                registers[operand] if type(operand) is int else operand for operand in operands
            ]
            registers.append(function(*arguments))
        return [registers[output] if isinstance(output, int) else output for output in self.outputs]


class Scalar:
    """One formula as a map from states (..., n), and any inputs (..., m), to (...)."""

    def __init__(self, key: str, formula: str, n_states: int, n_inputs: int = 0) -> None:
        self.program = Program(key, [formula], n_states, n_inputs)

    def __call__(self, *variables: Tensor) -> Tensor:
        return self.program(torch.cat(variables, -1))[..., 0]


class _Parser:
    """The translator from formulas to one list of `instructions`.

    It folds constants, and computes a repeated subexpression only once.
    """

    def __init__(self, key: str, n_states: int, n_inputs: int) -> None:
        self.key = key
        self.n_states = n_states
        states = [f"x{i + 1}" for i in range(n_states)]
        inputs = [f"u{i + 1}" for i in range(n_inputs)]
        self.variables = states + inputs
        self.instructions: list[_Instruction] = []
        self._register_of_expression: dict[str, int] = {}

    def parse(self, formula: str) -> Operand:
        """Add the instructions that a formula needs, and return the operand that is its value."""
        try:
            if "\0" in formula:
                raise SyntaxError
            tree = ast.parse(formula.replace("^", "**").strip(), mode="eval")
            return self._visit(tree.body)
        except (SyntaxError, RecursionError, OverflowError, MemoryError, UnicodeError):
            raise InputError(
                self.key,
                f"cannot read the formula {formula[:80]!r}; use x1..x{self.n_states}, numbers, pi, "
                f"+ - * / ** and {', '.join(_FUNCTIONS)}, sat(x, limit), deadzone(x, width)",
            ) from None

    def _visit(self, node: ast.expr) -> Operand:
        """The operand that holds a node's value. Any syntax but that listed here is refused."""
        match node:
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.Name(id="pi"):
                return math.pi
            case ast.Name(id=name):
                return self._variable(name)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self._visit(operand)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return self._emit("neg", self._visit(operand))
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _SYMBOLS:
                return self._emit(_SYMBOLS[type(operator)], self._visit(left), self._visit(right))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._call(name, arguments)
        raise SyntaxError

    def _variable(self, name: str) -> int:
        if name in TIME_NAMES:
            raise InputError(self.key, f"depends on time, through {name!r}; {HOW_TO_AVOID_TIME}")
        if name not in self.variables:
            fix = suggest(name, self.variables)
            raise InputError(self.key, f"unknown state or input {name!r}; {fix}")
        return self.variables.index(name)

    def _call(self, name: str, arguments: list[ast.expr]) -> Operand:
        if name in _FUNCTIONS and len(arguments) == 1:
            return self._emit(name, self._visit(arguments[0]))
        if name == "sat" and len(arguments) in (1, 2):
            return self._saturation(*map(self._visit, arguments))
        if name == "deadzone" and len(arguments) in (1, 2):
            return self._dead_zone(*map(self._visit, arguments))
        raise SyntaxError

    def _saturation(self, value: Operand, limit: Operand = 1.0) -> Operand:
        """sat(value, limit) = limit * sat(value / limit), where sat alone clips to [-1, 1]."""
        ratio = self._emit("/", value, limit)
        clipped = self._emit("sat", ratio)
        return self._emit("*", clipped, limit)

    def _dead_zone(self, value: Operand, width: Operand = 1.0) -> Operand:
        """deadzone(value, width) = value - sat(value, width)."""
        return self._emit("-", value, self._saturation(value, width))

    def _emit(self, operation: str, *operands: Operand) -> Operand:
        """The operand that holds an operation's result. An instruction is added only if needed."""
        if all(isinstance(operand, float) for operand in operands):
            constants = [_constant(operand) for operand in operands]
            return float(_OPERATIONS[operation](*constants))
        # Register 1 equals the constant 1.0 as a key, but their texts differ.
        expression = repr((operation, operands))
        if expression not in self._register_of_expression:
            next_register = len(self.variables) + len(self.instructions)
            self._register_of_expression[expression] = next_register
            self.instructions.append(_instruction(operation, operands))
        return self._register_of_expression[expression]


def _instruction(operation: str, operands: tuple[Operand, ...]) -> _Instruction:
    """An operation in the form that torch runs fastest."""
    if operation == "**":
        base, exponent = operands
        if isinstance(exponent, float) and exponent == 2:
            return _Instruction(torch.mul, [base, base])
        return _Instruction(torch.pow, [base, exponent])
    # torch would wrap a Python number in a new tensor on every call.
    wrapped = [operand if isinstance(operand, int) else _constant(operand) for operand in operands]
    return _Instruction(_OPERATIONS[operation], wrapped)


def _constant(value: float) -> Tensor:
    """A tensor without axes, which follows the dtype and device of what it is combined with."""
    return torch.tensor(value, dtype=torch.float64)


def bracketed(term: str, operators: str) -> str:
    """The term, in brackets if it has one of these operators outside all of its own brackets."""
    depth = 0
    for character in term:
        if character == "(":
            depth += 1
        elif character == ")":
            depth -= 1
        elif character in operators and depth == 0:
            return f"({term})"
    return term


def with_state_names(text: str, names: Sequence[str]) -> str:
    """The text with `names` in place of x1, x2 and so on. A state that has no name stays."""

    def name_of(match: re.Match[str]) -> str:
        index = int(match["number"]) - 1
        return names[index] if index < len(names) else match.group()

    return re.sub(r"\bx(?P<number>[1-9]\d*)\b", name_of, text)
