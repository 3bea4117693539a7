"""The choice of an engine for a closed loop, and the watch on a compiled one."""

import copy
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.errors import InputError, Untraceable
from sirl_torch._base.randomness import stream, uniform
from sirl_torch._compiler.scalars import TooLarge
from sirl_torch._compiler.scan import Arguments, Scan, agree, fall_back_to_eager, fastest_eager_scan
from sirl_torch.core.integration import Solver
from sirl_torch.online.experiment import Experiment
from sirl_torch.online.flows import Carry
from sirl_torch.online.sliding import SlidingFlow

_NODES_FOR_A_STEP = 10  # that compile in the time of one eager step
_FEWEST_STEPS, _MOST_NODES, _MOST_FOR_A_WINDOW = 500, 1_000_000, 30_000


class Engine:
    """`name` is "eager" or "compiled". It puts its scans into the loop's flow."""

    def __init__(self, loop: Experiment, wanted: str, carry: Carry, windows: int) -> None:
        self.loop, self.flow, self.name = loop, loop.flow, "eager"
        if loop.solver.adaptive:
            fall_back_to_eager(wanted, "an adaptive solver cannot be traced")
            return
        steps, trial = windows * loop.solver.n_steps, _random(self._of_steps(carry))
        if wanted == "compiled" or (wanted == "auto" and steps >= _FEWEST_STEPS):
            most = _NODES_FOR_A_STEP * steps if wanted == "auto" else _MOST_NODES
            try:
                self._compile(carry, trial, min(most, _MOST_NODES))
            except Untraceable as reason:
                if not (isinstance(reason, TooLarge) and wanted == "auto"):
                    fall_back_to_eager(wanted, f"the code cannot be traced, as {reason}")
            except (ImportError, AttributeError) as error:
                fall_back_to_eager(
                    wanted, f"torch {torch.__version__} lacks a part that it uses ({error})"
                )
        if self.name == "eager":
            self.flow.steps = fastest_eager_scan(self.flow.step, trial)

    def _compile(self, carry: Carry, trial: Arguments, most: int) -> None:
        from sirl_torch._compiler.compiled import CompiledScan, trace

        loop, flow, self._one_step = self.loop, self.flow, trial
        tape = trace(flow.step, trial, most)
        size = len(tape.graph.nodes) * loop.solver.n_steps
        # With nothing to do between windows, a whole stretch of them runs in one call.
        unbroken = loop.state_bound is None and not (
            loop.episodes.restarts or loop.compensates or flow.holds_input
        )
        if isinstance(flow, SlidingFlow) and unbroken and size <= min(most, _MOST_FOR_A_WINDOW):
            trial = _random(flow.window_arguments(carry, self._rows(carry)[None]))
            flow.windows = CompiledScan(
                flow.window_of, trace(flow.window_of, trial, 2 * most), trial
            )
        else:
            flow.steps = CompiledScan(flow.step, tape, trial)
        self.name, self._built_from = "compiled", self._program()

    def _rows(self, carry: Carry) -> Tensor:
        members, plants = carry["outside"].shape
        shape = members, *self.loop.offsets.shape, plants, self.flow.task.n_inputs
        return self.flow.task.dtype_and_device.new_zeros(shape)

    def _of_steps(self, carry: Carry) -> Arguments:
        start, series, fixed = self.flow.step_arguments(carry, self._rows(carry))
        return start, [rows[:1] for rows in series], fixed

    def drop_if_stale(self) -> None:
        """A build holds the plant's Python constants, which a callback may have changed."""
        if self.name == "compiled" and self._program() != self._built_from:
            self.flow.steps, self.flow.windows = Scan(self.flow.step), None
            self.name = fall_back_to_eager(
                "auto", "the plant, the law or a basis changed in mid-run"
            )

    def _program(self) -> Any:
        """All that one evaluation does and reads, whichever of its branches act."""
        from sirl_torch._compiler.compiled import trace

        flow = copy.copy(self.flow)
        flow.solver = Solver(method="euler")
        try:
            tape = trace(flow.step, self._one_step, _MOST_NODES)
        except Untraceable:
            return None
        return tape.graph.nodes, [tensor.data_ptr() for tensor in tape.read]

    def compare(self, carry: Carry) -> None:
        """At the state that the run has reached, where a build may differ though it passed."""
        if self.name != "compiled":
            return
        arguments, flow = self._of_steps(carry), self.flow
        if isinstance(flow, SlidingFlow) and flow.windows is not None:
            arguments = flow.window_arguments(carry, self._rows(carry)[None])
        if not self._agrees(arguments):
            raise InputError("engine", "the compiled step has left the eager one; use engine=eager")

    def _agrees(self, arguments: Arguments) -> bool:
        scan = self.flow.windows or self.flow.steps
        expected = Scan(scan.body)(*arguments)
        finite = all(part.isfinite().all() for part in expected)
        return not finite or agree(scan(*arguments), expected, digits=0.4)


def _random(arguments: Arguments) -> Arguments:
    generator = stream(0, "trial step")
    carry, series, fixed = (
        [0.1 * uniform(generator, *a.shape).to(a) if a.is_floating_point() else a for a in group]
        for group in arguments
    )
    return carry, series, fixed
