"""A law's own state in a run: its place in the carry, and the part of it that the history holds."""

import torch
from torch import Tensor

from sirl_torch.core.laws import Law, LawState

# The carry has these entries of its own. A law's entry of such a name is kept under the prefix.
OF_THE_RUN = ("y", "weights", "outside", "stage_memory")
_PREFIX = "law/"
# An entry is logged if it has no more numbers than this, or than there are weights.
_MOST_NUMBERS = 100
# The history holds at most this many of them for all members, which is 64 MB.
_MOST_NUMBERS_OF_ALL = 2000


def as_entries(state: LawState) -> dict[str, Tensor]:
    """The law's state as entries of a carry."""
    return {_carry_key(name): value for name, value in state.items()}


def from_entries(carry: dict[str, Tensor]) -> LawState:
    """The inverse of `as_entries`, for a carry of the held form."""
    return {key.removeprefix(_PREFIX): carry[key] for key in carry if key not in OF_THE_RUN}


def _carry_key(name: str) -> str:
    is_taken = name in OF_THE_RUN or name.startswith(_PREFIX)
    return _PREFIX + name if is_taken else name


def learning_rates(carry: dict[str, Tensor]) -> Tensor | None:
    """The learning rate of each member, (B,), or None if the law's state holds none."""
    rates = carry.get("rate")
    return rates if rates is not None and rates.shape == carry["y"].shape[:1] else None


class StateLog:
    """The entries of a law's first state that are small enough to log, as one vector for a member.

    Args:
        law: It says what may be logged.
        first_state: For all members.
        weights: (B, N).
    """

    def __init__(self, law: Law, first_state: LawState, weights: Tensor) -> None:
        self.law = law
        self._empty = weights.detach()[:1, :0]
        n_members, n_weights = weights.shape
        room = _MOST_NUMBERS_OF_ALL // n_members
        self._shapes: dict[str, torch.Size] = {}
        for name, value in law.state_to_log(first_state).items():
            is_by_member = isinstance(value, Tensor) and value.shape[:1] == (n_members,)
            if is_by_member and 0 < value[0].numel() <= min(room, max(_MOST_NUMBERS, n_weights)):
                self._shapes[name] = value.shape[1:]
                room -= value[0].numel()

    def flat(self, state: LawState, n_rows: int) -> Tensor:
        """(rows, S), for a state of so many members. An entry that has changed its shape is NaN."""
        columns = [self._empty.expand(n_rows, 0)]
        entries = self.law.state_to_log(state) if self._shapes else {}
        for name, shape in self._shapes.items():
            value = entries.get(name)
            if value is None or value.shape != (n_rows, *shape):
                value = self._empty.new_full((n_rows, *shape), torch.nan)
            columns.append(value.detach().to(self._empty).reshape(n_rows, -1))
        return torch.cat(columns, -1)

    def series(self, flat: Tensor) -> dict[str, Tensor]:
        """The series "law/NAME", each (K, B, *its shape), from (K, B, S)."""
        parts = (
            flat.split([shape.numel() for shape in self._shapes.values()], -1)
            if self._shapes
            else []
        )
        return {
            _PREFIX + name: part.reshape(*flat.shape[:2], *shape)
            for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }
