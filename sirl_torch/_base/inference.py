"""Autograd for code that is called under `torch.inference_mode`.

The package takes derivatives even where its caller needs none, as for the gain of an actor.
`torch.enable_grad` undoes `no_grad` for that, but it does not undo inference mode.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_TORCHS_REFUSAL = "Inference tensors cannot be saved for backward"


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """Under inference mode, run a block as under `no_grad`. Otherwise it changes nothing."""
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.no_grad(), _CopyingInferenceTensors():
        yield


class _CopyingInferenceTensors(TorchFunctionMode):
    """A context in which autograd takes tensors that were made in inference mode, by copying them.

    Such a tensor may be anywhere in a user's plant or cost, so it is met where it is used.
    """

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        try:
            return func(*args, **kwargs)
        except RuntimeError as error:
            if _TORCHS_REFUSAL not in str(error):
                raise
        return func(*_ordinary(args), **{name: _ordinary(value) for name, value in kwargs.items()})


def _ordinary(value: Any) -> Any:
    """An argument with a copy in place of each inference tensor."""
    if isinstance(value, Tensor) and value.is_inference():
        return value.clone()
    if type(value) in (list, tuple):
        return type(value)(_ordinary(item) for item in value)
    return value
