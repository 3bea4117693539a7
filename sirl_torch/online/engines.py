"""The engine that runs a flow's steps: eager torch, or machine code that is checked against it."""

import copy
from collections.abc import Sequence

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

# A node is one scalar operation of a traced step. "auto" compiles only where that pays: the run
# has at least the fewest steps, and this many nodes compile in the time of one eager step.
_FEWEST_STEPS = 500
_NODES_FOR_A_STEP = 10
# No larger step is compiled, even on demand.
_MOST_NODES = 1_000_000
# A whole window is compiled as one body only up to this size. A larger one runs step by step.
_MOST_NODES_FOR_A_WINDOW = 30_000
# A build is first tried on random arguments of this size.
_TRIAL_SIZE = 0.1
# In mid-run, the compiled step must agree with the eager one in this share of the digits.
_DIGITS_IN_MID_RUN = 0.4


class Engine:
    """It chooses how an experiment's steps run, and puts that scan into the experiment's flow.

    Args:
        experiment: Its flow is changed.
        wanted: "auto", "eager" or "compiled".
        carry: It gives the shapes.
        n_windows: How many are still to run.

    Attributes:
        name: "eager" or "compiled".
    """

    # This is the time of one step in eager torch, over that of a step without gradients.
    _cost_of_a_step = 1

    def __init__(self, experiment: Experiment, wanted: str, carry: Carry, n_windows: int) -> None:
        self.experiment = experiment
        self.flow = experiment.flow
        self.name = "eager"
        if experiment.solver.adaptive:
            fall_back_to_eager(wanted, "an adaptive solver cannot be traced")
            return

        self._trial_step = self._randomised(self._arguments_of_one_step(carry))
        n_steps = n_windows * experiment.solver.n_steps * self._cost_of_a_step
        if wanted == "compiled":
            self._try_to_compile(wanted, carry, _MOST_NODES)
        elif wanted == "auto" and n_steps >= _FEWEST_STEPS:
            self._try_to_compile(wanted, carry, min(_NODES_FOR_A_STEP * n_steps, _MOST_NODES))
        if self.name == "eager":
            self.flow.step_scan = self._eager_scan()

    def _eager_scan(self) -> Scan:
        return fastest_eager_scan(self.flow.step, self._trial_step)

    def _try_to_compile(self, wanted: str, carry: Carry, most_nodes: int) -> None:
        try:
            self._compile(carry, most_nodes)
        except Untraceable as reason:
            is_not_worth_it = isinstance(reason, TooLarge) and wanted == "auto"
            if not is_not_worth_it:
                fall_back_to_eager(wanted, f"the code cannot be traced, as {reason}")
        except (ImportError, AttributeError) as error:
            fall_back_to_eager(
                wanted, f"torch {torch.__version__} lacks a part that it uses ({error})"
            )

    def _compile(self, carry: Carry, most_nodes: int) -> None:
        # The compiler rests on private parts of torch, so importing it may fail.
        from sirl_torch._compiler.compiled import CompiledScan, trace

        flow = self.flow
        tape = trace(flow.step, self._trial_step, most_nodes)
        nodes_for_a_window = len(tape.graph.nodes) * flow.solver.n_steps
        window_is_small = nodes_for_a_window <= min(most_nodes, _MOST_NODES_FOR_A_WINDOW)
        windows_are_unbroken = not self.experiment.acts_between_windows
        if isinstance(flow, SlidingFlow) and windows_are_unbroken and window_is_small:
            trial = self._randomised(flow.window_arguments(carry, self._zero_table(carry)[None]))
            tape = trace(flow.window_body, trial, 2 * most_nodes)
            flow.window_scan = CompiledScan(flow.window_body, tape, trial)
        else:
            flow.step_scan = CompiledScan(flow.step, tape, self._trial_step)
        self.name = "compiled"
        self._fingerprint_of_build = self._fingerprint()

    # A build may stop being right in mid-run.

    def drop_if_stale(self) -> None:
        """Go on eagerly if a callback has changed a Python constant that the build holds."""
        if self.name != "compiled" or self._fingerprint() == self._fingerprint_of_build:
            return
        self.flow.step_scan = Scan(self.flow.step)
        if isinstance(self.flow, SlidingFlow):
            self.flow.window_scan = None
        self.name = fall_back_to_eager("auto", "the plant, the law or a basis changed in mid-run")

    def _fingerprint(self) -> object:
        """The operations of the flow's field and the addresses that it reads, to be compared."""
        from sirl_torch._compiler.compiled import trace

        # An Euler step evaluates the field just once, so it is the quickest to trace.
        flow = copy.copy(self.flow)
        flow.solver = Solver(method="euler")
        try:
            tape = trace(flow.step, self._trial_step, _MOST_NODES)
        except Untraceable:
            return None
        return tape.graph.nodes, [tensor.data_ptr() for tensor in tape.read]

    def check_against_eager(self, carry: Carry) -> None:
        """Compare the engines where the run has got to, which the first trial may not have been."""
        if self.name != "compiled":
            return
        flow = self.flow
        if isinstance(flow, SlidingFlow) and flow.window_scan is not None:
            scan = flow.window_scan
            arguments = flow.window_arguments(carry, self._zero_table(carry)[None])
        else:
            scan = flow.step_scan
            arguments = self._arguments_of_one_step(carry)
        expected = Scan(scan.body)(*arguments)
        is_finite = all(output.isfinite().all() for output in expected)
        if is_finite and not agree(scan(*arguments), expected, digits=_DIGITS_IN_MID_RUN):
            raise InputError("engine", "the compiled step has left the eager one; use engine=eager")

    # Arguments to try a scan on.

    def _zero_table(self, carry: Carry) -> Tensor:
        """The table of a `Drive` that is zero."""
        task = self.flow.task
        n_members, n_plants = carry["outside"].shape
        shape = (n_members, *self.experiment.offsets.shape, n_plants, task.n_inputs)
        return task.dtype_and_device.new_zeros(shape)

    def _arguments_of_one_step(self, carry: Carry) -> Arguments:
        start, series, fixed = self.flow.step_arguments(carry, self._zero_table(carry))
        return start, [by_step[:1] for by_step in series], fixed

    def _randomised(self, arguments: Arguments) -> Arguments:
        """The arguments with random numbers in them, since zeros would hide a build's faults."""
        generator = stream(0, "trial step")

        def random_twin(tensor: Tensor) -> Tensor:
            # A law's parameters stay, since a random one may be outside its range.
            if not tensor.is_floating_point() or tensor is self.flow.laws.numbers:
                return tensor
            return _TRIAL_SIZE * uniform(generator, *tensor.shape).to(tensor)

        def random_twins(tensors: Sequence[Tensor]) -> list[Tensor]:
            return [random_twin(tensor) for tensor in tensors]

        start, series, fixed = arguments
        return random_twins(start), random_twins(series), random_twins(fixed)


class DifferentiableEngine(Engine):
    """The engine of `unroll`, whose compiled steps have a compiled backward pass."""

    # An eager step is run twice and then differentiated.
    _cost_of_a_step = 4

    def _eager_scan(self) -> Scan:
        return Scan(self.flow.step)

    def _compile(self, carry: Carry, most_nodes: int) -> None:
        from sirl_torch._compiler.compiled import trace
        from sirl_torch._compiler.differentiable import DifferentiableScan

        with torch.no_grad():
            tape = trace(self.flow.step, self._trial_step, most_nodes)
        self.flow.step_scan = DifferentiableScan(self.flow.step, tape, self._trial_step)
        self.name = "compiled"
