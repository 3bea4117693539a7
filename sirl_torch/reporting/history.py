"""The history of a run, thinned as it grows so that its size stays bounded."""

from collections.abc import Sequence

import torch
from torch import Tensor

MOST_ROWS = 4096


class History:
    """Named series of a run of B members: every `stride`-th row of each, and the latest row.

    When the history is full, every other row is dropped and the stride doubles.

    Attributes:
        arrays: The series, each allocated once. "position" is the plant time or the iteration,
            (T,), and the others are (T, B, ...). The `size` evenly spaced rows come first, and the
            latest row follows them.
        seen: How many rows were ever added.
        stride: One row in this many is kept.
    """

    def __init__(self) -> None:
        self.arrays: dict[str, Tensor] = {}
        self.seen = 0
        self.stride = 1

    @property
    def size(self) -> int:
        """The number of evenly spaced rows."""
        return (self.seen + self.stride - 1) // self.stride

    def add(self, position: Tensor, values: dict[str, Tensor]) -> None:
        """Append T rows: their positions, (T,), and series by name, (T, B, ...).

        A series has NaN in the rows for which it was not given.
        """
        n_rows = len(position)
        while self.seen + n_rows > MOST_ROWS * self.stride:
            self._drop_every_other_row()

        new_rows = {"position": position, **values}
        for name, array in self.arrays.items():
            if name not in new_rows:
                new_rows[name] = _nan_rows(n_rows, array)

        old_size = self.size
        # A row is kept if its number in the whole run is a multiple of the stride.
        first_kept = -self.seen % self.stride
        self.seen += n_rows
        for name, rows in new_rows.items():
            if name not in self.arrays:
                self.arrays[name] = _nan_rows(MOST_ROWS + 1, rows)
            self.arrays[name][old_size : self.size] = rows[first_kept :: self.stride]
            self.arrays[name][self.size] = rows[-1]

    @property
    def last_position(self) -> float:
        """That of the latest row."""
        return float(self.arrays["position"][self.size])

    def at(self, position: float) -> dict[str, Tensor]:
        """Copies of each series' last row, (B, ...), up to this position."""
        row = int((self.arrays["position"][: self._n_rows] <= position).sum()) - 1
        names = [name for name in self.arrays if name != "position"]
        return {name: self.arrays[name][row].clone() for name in names}

    def amend(self, values: dict[str, Tensor]) -> None:
        """Put further values by name, (B, ...), into the latest row."""
        for name, row in values.items():
            if name not in self.arrays:
                self.arrays[name] = _nan_rows(MOST_ROWS + 1, row[None])
            self.arrays[name][self._n_rows - 1 : self.size + 1] = row

    def after(self, position: float) -> dict[str, Tensor]:
        """The rows of all series that come after this position. It is empty if there are none."""
        if not self.seen or self.last_position <= position:
            return {}
        first = int((self.arrays["position"][: self._n_rows] <= position).sum())
        return {name: array[first : self._n_rows] for name, array in self.arrays.items()}

    @property
    def _n_rows(self) -> int:
        """The evenly spaced rows, and the latest unless it is one of them."""
        latest_is_on_stride = (self.seen - 1) % self.stride == 0
        return self.size if latest_is_on_stride else self.size + 1

    def _drop_every_other_row(self) -> None:
        for array in self.arrays.values():
            array[: MOST_ROWS // 2] = array[:MOST_ROWS:2].clone()
        self.stride *= 2

    def of(self, member: int) -> dict[str, Tensor]:
        """Copies of one member's series, (T, ...), up to the latest row."""
        n_rows = self._n_rows
        series = {}
        for name, array in self.arrays.items():
            rows = array[:n_rows] if name == "position" else array[:n_rows, member]
            series[name] = rows.clone()
        return series

    def counters(self) -> list[int]:
        """What `restore` needs beside the series."""
        return [self.seen, self.stride]

    def restore(
        self, stored: dict[str, Tensor], counters: Sequence[int], device: torch.device
    ) -> None:
        """Go on, as a run of one member, from what `of` and `counters` gave."""
        self.seen, self.stride = counters
        for name, rows in stored.items():
            if name != "position":
                rows = rows[:, None].to(device)
            self.arrays[name] = _nan_rows(MOST_ROWS + 1, rows)
            self.arrays[name][: len(rows)] = rows
            self.arrays[name][self.size] = rows[-1]


def _nan_rows(n_rows: int, template: Tensor) -> Tensor:
    """Rows of NaN, with the shape, dtype and device of the template's rows."""
    return template.new_full((n_rows, *template.shape[1:]), torch.nan)
