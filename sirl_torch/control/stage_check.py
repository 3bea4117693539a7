"""The check of a user's stages: each is tried once on zeros, and a mistake is put into words."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import count
from sirl_torch._base.errors import InputError
from sirl_torch._base.modules import with_dtype_and_device
from sirl_torch.control.stage import Signals, Stage

# `Controller.states` gives the built-in states under these names.
_BUILT_IN_NAMES = (
    "linear_filter",
    "reference_motion",
    "last_input",
    "transfer",
    "input_sharing",
    "take_over",
    "bad_readings",
)
# These signals exist only for a stage that runs once a period.
_SAMPLED_SIGNALS = ("last_input", "period")
# A problem does not know its period, so its stages are tried at this one, in seconds.
_TRIAL_PERIOD = 0.01


def checked_stages(
    stages: object,
    n_states: int,
    n_inputs: int,
    dtype_and_device: Tensor,
    period: float | None = _TRIAL_PERIOD,
) -> tuple[Stage, ...]:
    """The user's stages in this dtype and on this device. It raises unless each of them runs."""
    if stages is None:
        return ()
    if not isinstance(stages, list | tuple) or not all(isinstance(s, Stage) for s in stages):
        raise InputError("stages", f"got {stages!r}; give a list of instances of Stage")
    if len(set(stages)) < len(stages):
        raise InputError("stages", "holds one instance twice; make a new one for each place")
    converted = tuple(with_dtype_and_device(stage, dtype_and_device) for stage in stages)
    for stage in converted:
        _check_name(stage)
        _Trial(stage, n_states, n_inputs, dtype_and_device, period).run()
    return converted


def _check_name(stage: Stage) -> None:
    label = type(stage).__name__
    if not isinstance(stage.name, str) or not stage.name:
        raise InputError("stages", f"{label} has the name {stage.name!r}; give it some text")
    if stage.name in _BUILT_IN_NAMES:
        raise InputError(
            "stages", f"{label} has the name {stage.name!r} of a built-in state; choose another"
        )


def _watched_signals(names_read: set[str]) -> type[Signals]:
    """A subclass of `Signals` that adds the name of each attribute that is read to `names_read`."""

    class WatchedSignals(Signals):
        """Signals that note what is read of them. `_replace` keeps the class."""

        def __getattribute__(self, name: str) -> Any:
            names_read.add(name)
            return super().__getattribute__(name)

    return WatchedSignals


class _Trial:
    """One call of a stage's `forward`, `commit` and `resume`, on a batch of zeros."""

    def __init__(
        self,
        stage: Stage,
        n_states: int,
        n_inputs: int,
        dtype_and_device: Tensor,
        period: float | None,
    ) -> None:
        self.stage = stage
        self.label = type(stage).__name__
        self.period = period
        state_size = count("stages", stage.state_size, least=0)

        # The leading axes differ from the other sizes, so that a swapped axis shows.
        total = n_states + n_inputs + state_size
        leading = (total + 1, total + 2)
        self.x = dtype_and_device.new_zeros(*leading, n_states)
        self.u = dtype_and_device.new_zeros(*leading, n_inputs)
        self.state = dtype_and_device.new_zeros(*leading, state_size)
        self.signals_read: set[str] = set()

    @torch.no_grad()
    def run(self) -> None:
        """Raise an `InputError` for the first mistake that shows."""
        watched = _watched_signals(self.signals_read)
        given = watched(self.x, self.u, last_input=torch.zeros_like(self.u), period=self.period)

        returned = self._call(self.stage, "forward", given, self.state)
        is_pair = type(returned) is tuple and len(returned) == 2
        # Signals that are built anew would lose the fields that the later stages need.
        if not is_pair or not isinstance(returned[0], watched):
            raise InputError(
                "stages",
                f"{self.label}.forward must return the signals and its state, as in "
                "`return signals._replace(u=new_u), new_state`",
            )
        signals, state = returned
        self._check_tensor(f"{self.label} returned a u", signals.u, self.u)
        self._check_tensor(f"{self.label} returned a state", state, self.state)

        kept = self._call(self.stage.commit, "commit", signals, state)
        self._check_tensor(f"{self.label}.commit returned a state", kept, self.state)
        resumed = self._call(self.stage.resume, "resume", given)
        self._check_tensor(f"{self.label}.resume returned a state", resumed, self.state)
        self._check_says_it_has_memory()

    def _call(self, method: Callable[..., Any], method_name: str, *arguments: object) -> Any:
        try:
            return method(*arguments)
        except InputError:
            raise
        except Exception as error:
            failure = f"{self.label}.{method_name} failed ({type(error).__name__}: {error})"
            if self.period is None and "period" in self.signals_read:
                raise InputError(
                    "period", f"is None, and {failure}; give the seconds between steps"
                ) from error
            advice = "it must take any leading axes, so index with x[..., i]"
            if self.signals_read & {"reference", "taking_over", "actor_input"}:
                advice += "; a signal after x and u may be a zero with no axes, so expand it first"
            if self.stage.state_size == 0:
                advice += "; and if it keeps a state, set its state_size, which is 0"
            shapes = (
                f"x {tuple(self.x.shape)}, u {tuple(self.u.shape)} and "
                f"state {tuple(self.state.shape)}"
            )
            raise InputError("stages", f"{failure} on the shapes {shapes}; {advice}") from error

    def _check_tensor(self, returned: str, value: object, expected: Tensor) -> None:
        """Refuse a value that is not finite, or has another shape or dtype than `expected`."""
        if not isinstance(value, Tensor):
            fault = f"that is a {type(value).__name__}, not a tensor"
        elif value.shape[:-1] != expected.shape[:-1]:
            fault = (
                f"of shape {tuple(value.shape)}, not {tuple(expected.shape)}; keep the leading "
                "axes, and the last one too, as x[..., :1] does"
            )
        elif value.shape != expected.shape:
            size = value.shape[-1]
            entries = "entry" if size == 1 else "entries"
            fault = f"with {size} {entries}, not {expected.shape[-1]}; "
            # An input that is computed from the state takes on the state's size.
            if expected is self.state or size == self.stage.state_size:
                fault += f"its state_size is {self.stage.state_size}"
                if self.stage.state_size == 0:
                    fault += ": did you set it?"
            else:
                fault += "give one for each input of the plant"
        elif value.dtype != expected.dtype:
            fault = f"in {value.dtype}, not {expected.dtype}; keep the dtype of signals.u"
        elif not value.is_meta and not value.isfinite().all():
            fault = "with NaN or infinity, where all signals are zero; check its formulas"
        else:
            return
        raise InputError("stages", f"{returned} {fault}")

    def _check_says_it_has_memory(self) -> None:
        if self.stage.has_memory:
            return
        for name in _SAMPLED_SIGNALS:
            if name in self.signals_read:
                raise InputError(
                    "stages",
                    f"{self.label} reads signals.{name}, so it must run once a period; "
                    "put `has_memory = True` in its class",
                )
