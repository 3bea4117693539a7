"""What some of torch's layers need, to work here as they do in an ordinary training loop.

Networks run in evaluation mode, as copies, and under `torch.func`. Most layers notice none of that.
"""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.parameter import UninitializedBuffer, is_lazy
from torch.nn.utils.parametrizations import _SpectralNorm
from torch.nn.utils.parametrize import ParametrizationList
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.overrides import TorchFunctionMode

SomeModule = TypeVar("SomeModule", bound=nn.Module)


def copy_of(module: SomeModule, replacements: Mapping[int, Tensor] | None = None) -> SomeModule:
    """A deep copy, also of layers that `copy.deepcopy` refuses or spoils.

    `replacements` gives tensors for the copy to hold, by the `id` of the module's own.
    """
    # `deepcopy` takes what it finds in its memo for a copy that it has already made.
    memo: dict[int, Any] = dict(replacements or {})
    for layer in module.modules():
        for value in vars(layer).values():
            # Pruning and the older `weight_norm` keep the weight that they last computed.
            if isinstance(value, Tensor) and not value.is_leaf:
                memo[id(value)] = value.detach().clone()
    for buffer in module.buffers():
        if is_lazy(buffer):
            memo[id(buffer)] = UninitializedBuffer().to(buffer.device, buffer.dtype)
    copied = copy.deepcopy(module, memo)

    for layer, copied_layer in zip(module.modules(), copied.modules(), strict=True):
        if not isinstance(layer, torch.jit.ScriptModule):
            continue
        # A scripted layer ignores the memo, and its copied parameters are no leaves to train.
        for name, parameter in layer.named_parameters(recurse=False):
            if id(parameter) not in memo:
                memo[id(parameter)] = (
                    parameter.detach().clone().requires_grad_(parameter.requires_grad)
                )
            setattr(copied_layer, name, memo[id(parameter)])
    return copied


def has_lazy_layers(module: nn.Module) -> bool:
    """Whether any of its tensors gets its shape only in the first call."""
    return any(is_lazy(tensor) for tensor in (*module.parameters(), *module.buffers()))


def call_with(module: nn.Module, tensors: dict[str, Tensor], x: Tensor, **options: bool) -> Tensor:
    """The module at x, with these tensors in place of its own of the same names."""
    if isinstance(module, torch.jit.ScriptModule | nn.DataParallel):
        # `functional_call` takes these only inside another module.
        tensors = {f"0.{name}": tensor for name, tensor in tensors.items()}
        module = nn.Sequential(module)
    return functional_call(module, tensors, (x,), options)


class PlainReLUs(TorchFunctionMode):
    """A context in which PReLU and RReLU are written with `relu`, for `vmap` and the compiler."""

    def __init__(self) -> None:
        super().__init__()
        self.has_met_one = False

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        name = getattr(func, "__name__", "")
        if name in _PLAIN_FORMS:
            self.has_met_one = True
            func = _PLAIN_FORMS[name]
        return func(*args, **(kwargs or {}))


def _prelu(input: Tensor, weight: Tensor) -> Tensor:
    # There is one slope, or one for each entry of the second axis.
    shape = () if weight.numel() == 1 else (-1, *[1] * (input.ndim - 2))
    slopes = weight.reshape(shape)
    return slopes * input + (1 - slopes) * input.relu()


def _rrelu(
    input: Tensor, lower: float = 1 / 8, upper: float = 1 / 3, *others: Any, **options: Any
) -> Tensor:
    """In evaluation mode its slope is not random. The defaults are torch's."""
    return nn.functional.leaky_relu(input, (lower + upper) / 2)


_PLAIN_FORMS: dict[str, Callable[..., Tensor]] = {"prelu": _prelu, "rrelu": _rrelu}


# `spectral_norm` divides a weight matrix by u'Wv, where u and v are buffers. torch brings them
# toward the first singular vectors only in training mode, so here they are set to those.


class _NormedWeight(NamedTuple):
    """A weight under `spectral_norm`. The names count from the module that was searched."""

    parameter: str
    left: str
    right: str
    as_matrix: Callable[[Tensor], Tensor]
    is_training: bool


def _normed_weights(module: nn.Module) -> Iterator[_NormedWeight]:
    for path, layer in module.named_modules():
        prefix = f"{path}." if path else ""
        if isinstance(layer, ParametrizationList):
            yield from _of_parametrizations(prefix, layer)
        # The older `torch.nn.utils.spectral_norm` is a hook.
        for hook in layer._forward_pre_hooks.values():
            if isinstance(hook, SpectralNorm):
                name = prefix + hook.name
                as_matrix = hook.reshape_weight_to_matrix
                yield _NormedWeight(
                    f"{name}_orig", f"{name}_u", f"{name}_v", as_matrix, layer.training
                )


def _of_parametrizations(prefix: str, steps: ParametrizationList) -> Iterator[_NormedWeight]:
    for number, step in enumerate(steps):
        # A weight with one axis is divided by its length, and needs no singular vectors.
        if not isinstance(step, _SpectralNorm) or not hasattr(step, "_u"):
            continue

        def as_matrix(weight: Tensor, number: int = number, norm: _SpectralNorm = step) -> Tensor:
            for earlier_step in list(steps)[:number]:
                weight = earlier_step(weight)
            return norm._reshape_weight_to_matrix(weight)

        left, right = f"{prefix}{number}._u", f"{prefix}{number}._v"
        yield _NormedWeight(f"{prefix}original", left, right, as_matrix, step.training)


def has_spectral_norm(module: nn.Module) -> bool:
    """Whether any of its weights is under `spectral_norm`."""
    return any(True for _ in _normed_weights(module))


def singular_vectors(
    module: nn.Module, parameters: Mapping[str, Tensor], *, only_in_training: bool = False
) -> dict[str, Tensor]:
    """The buffers, by name, with which `spectral_norm` is exact at these of the parameters.

    With them held constant, u'Wv also has the exact gradient of the largest singular value.
    """
    vectors = {}
    for normed in _normed_weights(module):
        if normed.parameter not in parameters or (only_in_training and not normed.is_training):
            continue
        # Weights that have diverged must give NaN in the network, and no error here.
        matrix = normed.as_matrix(parameters[normed.parameter]).detach().nan_to_num(0.0, 0.0, 0.0)
        left, _, right = torch.linalg.svd(matrix, full_matrices=False)
        vectors[normed.left] = left[:, 0]
        vectors[normed.right] = right[0]
    return vectors


def update_spectral_norms(module: nn.Module, *, only_in_training: bool = False) -> None:
    """Make each `spectral_norm` exact at the present value of a weight that is being trained."""
    if not has_spectral_norm(module):
        return
    parameters = module.named_parameters(remove_duplicate=False)
    trained = {name: parameter for name, parameter in parameters if parameter.requires_grad}
    vectors = singular_vectors(module, trained, only_in_training=only_in_training)
    for name, vector in vectors.items():
        # Through `data`, an earlier call at the same weights can still be differentiated.
        module.get_buffer(name).data.copy_(vector)
