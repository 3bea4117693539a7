"""Stepwise regression: the few columns that explain a target, at a price for each."""

import torch
from torch import Tensor

_MOST_PASSES = 4  # of adding, and then exchanging; more seldom change anything


class Stepwise:
    """Errors are of about unit size. The score is N log(mean squared error + `floor`) + the prices.

    `ridge` is the weights' prior precision, which keeps near-equal columns from cancelling.
    """

    def __init__(
        self, columns: Tensor, target: Tensor, prices: Tensor, *, ridge: float, floor: float
    ) -> None:
        self.columns, self.prices, self.ridge = columns, prices, ridge
        self.products, self.total = target @ columns, target @ target + floor * len(target)
        self.squares = columns.square().sum(0) + ridge
        self._gram: dict[int, Tensor] = {}

    def _row(self, column: int) -> Tensor:
        if column not in self._gram:
            self._gram[column] = self.columns[:, column] @ self.columns
            self._gram[column][column] += self.ridge
        return self._gram[column]

    def gains(self, chosen: list[int]) -> Tensor:
        """By how much each further column would lower the score."""
        products, squares, left = self.products, self.squares, self.total
        if chosen:
            gram = torch.stack([self._row(column) for column in chosen])
            factor = torch.linalg.cholesky(gram[:, chosen])
            rows = torch.cat([gram, products[chosen, None]], 1)
            rows = torch.linalg.solve_triangular(factor, rows, upper=False)
            shared, own = rows[:, :-1], rows[:, -1]
            products, left = products - own @ shared, left - own @ own
            squares = squares - shared.square().sum(0)
        explained = (products.square() / (squares * left)).clamp(0, 1 - 1e-15)
        gains = -len(self.columns) * torch.log1p(-explained) - self.prices
        gains[chosen] = -torch.inf
        return torch.where(squares > 1e-10 * self.squares, gains, -torch.inf)

    def select(self, chosen: list[int], most: int) -> list[int]:
        """From these columns on, add what pays, and exchange or drop each one in turn."""
        for _ in range(_MOST_PASSES):
            before = set(chosen)
            while len(chosen) < most and len(more := self._with_best(chosen)) > len(chosen):
                chosen = more
            for column in list(chosen):
                chosen = self._with_best([other for other in chosen if other != column])
            if set(chosen) == before:
                break
        return chosen

    def _with_best(self, chosen: list[int]) -> list[int]:
        gain, column = self.gains(chosen).max(0)
        return [*chosen, int(column)] if gain > 0 else chosen
