"""The laws of a batch whose members differ in a law's parameters.

In the held form each member's own law is simply called. The sliding form is compiled once for all
members, so there the numbers in which the laws differ become an argument of the step.
"""

import copy
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from sirl_torch._base.errors import InputError, Untraceable
from sirl_torch.core.laws import Law, LawState, Measurement
from sirl_torch.core.weights import ActorCritic
from sirl_torch.core.windows import Windows

Owner = TypeVar("Owner")

# Every module has these attributes, which are torch's own.
_OF_EVERY_MODULE = frozenset(vars(nn.Module()))


class MemberLaws:
    """One law for each member, all of one class.

    Args:
        laws: One for each member.
        dtype_and_device: Those of the run.

    Attributes:
        first: The law of the first member.
        distinct: The laws, each once.
        differ: Whether the members have laws of their own.
        numbers: (B, k): the parameters in which they differ, side by side.
    """

    def __init__(self, laws: Sequence[Law], dtype_and_device: Tensor) -> None:
        n_members = len(laws)
        self.laws = list(laws)
        self.first = laws[0]
        self.distinct = list({id(law): law for law in laws}.values())
        self.differ = len(self.distinct) > 1
        if any(type(law) is not type(self.first) for law in laws):
            raise InputError("laws", "are of several classes; give each class a batch of its own")

        attributes = [_attributes(law) for law in laws] if self.differ else [{}]
        differing = _differing_names(attributes)
        self._shapes: dict[str, torch.Size] = {}
        self._other_difference: str | None = None
        columns = [dtype_and_device.new_zeros(n_members, 0)]
        for name in differing:
            stacked = _stacked_numbers([each.get(name) for each in attributes], dtype_and_device)
            if stacked is None:
                self._other_difference = name
            else:
                self._shapes[name] = stacked.shape[1:]
                columns.append(stacked.reshape(n_members, -1))
        self.numbers = torch.cat(columns, 1)

    def slide(self, networks: ActorCritic) -> bool:
        """Whether they have the sliding form."""
        forms = {law.slides(networks) for law in self.distinct}
        if len(forms) > 1:
            raise InputError("laws", "some slide and some are held; give all the same form")
        return forms.pop()

    def start(self, networks: ActorCritic, weights: Tensor) -> LawState:
        """`Law.start` for all members."""
        if not self.differ:
            return self.first.start(networks, weights)
        members = zip(self.laws, weights.split(1), strict=True)
        return _joined([law.start(networks, its_weights) for law, its_weights in members])

    def update(
        self, networks: ActorCritic, weights: Tensor, state: LawState, measured: Measurement
    ) -> tuple[Tensor, LawState]:
        """`Law.update` for all members."""
        if not self.differ:
            return self.first.update(networks, weights, state, measured)
        updates = []
        for member, law in enumerate(self.laws):
            alone = slice(member, member + 1)
            its_state = {name: value[alone] for name, value in state.items()}
            updates.append(law.update(networks, weights[alone], its_state, _of(measured, alone)))
        next_weights, next_states = zip(*updates, strict=True)
        return torch.cat(next_weights), _joined(next_states)

    def with_numbers(self, numbers: Tensor) -> list[Law]:
        """A law for each row of `numbers`, (rows, k), as the step of the sliding form gets them."""
        if self._other_difference is None:
            return [self._law_with(row) for row in numbers]
        if len(numbers) != len(self.laws):
            raise Untraceable(f"the laws differ in {self._other_difference}, which is no number")
        return self.laws

    def _law_with(self, numbers: Tensor) -> Law:
        law = self.first
        parts = numbers.split([shape.numel() for shape in self._shapes.values()])
        for (name, shape), part in zip(self._shapes.items(), parts, strict=True):
            law = with_attribute(law, name, part.view(shape))
        return law


def with_attribute(owner: Owner, name: str, value: object) -> Owner:
    """A shallow copy with another value under a name, which may lead through child modules."""
    changed = copy.copy(owner)
    child_name, _, name_in_child = name.partition(".")
    if name_in_child and isinstance(changed, nn.Module):
        child = with_attribute(changed.get_submodule(child_name), name_in_child, value)
        vars(changed)["_modules"] = {**changed._modules, child_name: child}
    else:
        # This goes past nn.Module's setter, which refuses a tensor in the place of a parameter.
        vars(changed)[name] = value
    return changed


def _attributes(law: Law) -> dict[str, Any]:
    """All that a law holds, by dotted name: its attributes, parameters and buffers."""
    if not isinstance(law, nn.Module):
        return dict(vars(law))
    attributes: dict[str, Any] = dict(law.named_parameters()) | dict(law.named_buffers())
    for prefix, module in law.named_modules():
        plain = dict(vars(module))
        plain["__class__"] = type(module)
        for name in plain.keys() - _OF_EVERY_MODULE:
            attributes[f"{prefix}.{name}" if prefix else name] = plain[name]
    return attributes


def _differing_names(attributes: list[dict[str, Any]]) -> list[str]:
    first = attributes[0]
    names = sorted(set().union(*attributes))
    return [
        name
        for name in names
        if not all(_is_same(first.get(name), each.get(name)) for each in attributes)
    ]


def _is_same(first: object, second: object) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return torch.equal(first, second)
    try:
        return first is second or (first == second) is True
    except (RuntimeError, ValueError):
        # Lists of arrays have no one answer, and count as different.
        return False


def _stacked_numbers(values: list[Any], dtype_and_device: Tensor) -> Tensor | None:
    """The values as one tensor, or None unless all are real numbers of one shape.

    Whole numbers do not count, since a law may use them as sizes or to count a loop.
    """
    if not all(isinstance(value, float | int | Tensor) for value in values):
        return None
    if not any(isinstance(value, float) or _is_float_tensor(value) for value in values):
        return None
    exact = [torch.as_tensor(value, dtype=torch.float64) for value in values]
    tensors = [tensor.detach().to(dtype_and_device) for tensor in exact]
    return torch.stack(tensors) if len({tensor.shape for tensor in tensors}) == 1 else None


def _is_float_tensor(value: object) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point()


def _of(measured: Measurement, members: slice) -> Measurement:
    return Measurement(
        measured.error[members],
        measured.regressor[members],
        Windows(*(part[members] for part in measured.windows.parts)),
        measured.valid[members],
        measured.duration,
    )


def _joined(states: Sequence[LawState]) -> LawState:
    """The states of single members, as one of the batch."""
    shapes = [{name: value.shape for name, value in state.items()} for state in states]
    if any(of_member != shapes[0] for of_member in shapes):
        raise InputError("laws", "keep states of several sizes; give each size a batch of its own")
    return {name: torch.cat([state[name] for state in states]) for name in states[0]}
