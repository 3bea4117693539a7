"""A history whose size is bounded."""

from typing import Any

import torch
from torch import Tensor

MOST_ROWS = 4096


class History:
    """Evenly spaced rows, and the latest. When it is full, every other row is dropped.

    Rows live in arrays that are allocated once: "position" is (T,) and the others (T, B, ...).
    """

    def __init__(self) -> None:
        self.arrays: dict[str, Tensor] = {}
        self.seen, self.stride = 0, 1

    @property
    def size(self) -> int:
        return -(-self.seen // self.stride)

    def add(self, position: Tensor, values: dict[str, Tensor]) -> None:
        while self.seen + len(position) > MOST_ROWS * self.stride:
            for array in self.arrays.values():
                array[: MOST_ROWS // 2] = array[:MOST_ROWS:2].clone()
            self.stride *= 2
        start, first = self.size, -self.seen % self.stride
        self.seen += len(position)
        # A series that is missing from these rows has NaN in them.
        gaps = {
            k: v.new_full((len(position), *v.shape[1:]), torch.nan)
            for k, v in self.arrays.items()
            if k not in values
        }
        for name, rows in {**gaps, "position": position, **values}.items():
            if name not in self.arrays:
                self.arrays[name] = rows.new_full((MOST_ROWS + 1, *rows.shape[1:]), torch.nan)
            self.arrays[name][start : self.size] = rows[first :: self.stride]
            self.arrays[name][self.size] = rows[-1]

    def of(self, member: int) -> dict[str, Tensor]:
        end = self.size + bool((self.seen - 1) % self.stride)
        return {
            name: (array[:end] if name == "position" else array[:end, member]).clone()
            for name, array in self.arrays.items()
        }

    def counters(self) -> list[int]:
        return [self.seen, self.stride]

    def restore(self, stored: dict[str, Tensor], counters: Any, device: torch.device) -> None:
        """Go on from what `of` and `counters` gave for one member."""
        self.seen, self.stride = counters
        for name, rows in stored.items():
            rows = rows if name == "position" else rows[:, None].to(device)
            self.arrays[name] = rows.new_full((MOST_ROWS + 1, *rows.shape[1:]), torch.nan)
            self.arrays[name][: len(rows)] = rows
