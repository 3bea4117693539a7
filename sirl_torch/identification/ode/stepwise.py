"""Stepwise regression: the few columns that explain a target, with a penalty for each."""

import torch
from torch import Tensor

# A pass adds columns and then exchanges them. More passes than this seldom change anything.
_MOST_PASSES = 4
# A column depends on the chosen ones if they leave less than this share of its squared norm.
_DEPENDENT = 1e-10
# No column explains more than this share of the error, which keeps the logarithm finite.
_MOST_EXPLAINED = 1 - 1e-15


class Stepwise:
    """A greedy search for the set of columns with the lowest score:

        N log(mean squared error + floor) + the sum of the chosen columns' penalties.

    The first term is -2 log(likelihood), up to a constant. The errors should be of about unit size.

    Args:
        columns: (N, p), the candidates.
        target: (N,).
        penalties: (p,), what each column adds to the score.
        ridge: The weights' prior precision, which keeps near-equal columns from cancelling.
        floor: The mean squared error below which a closer fit earns little.
    """

    def __init__(
        self, columns: Tensor, target: Tensor, penalties: Tensor, *, ridge: float, floor: float
    ) -> None:
        self.columns = columns
        self.penalties = penalties
        self.ridge = ridge
        # With A for the columns and y for the target, these are A'y, y'y and the diagonal of A'A.
        self.correlations = target @ columns
        self.squared_error = target @ target + floor * len(target)
        self.squared_norms = columns.square().sum(0) + ridge
        self._gram_rows: dict[int, Tensor] = {}

    def select(self, chosen: list[int], most: int) -> list[int]:
        """The indices of at most `most` columns, by a search that starts from `chosen`."""
        for _ in range(_MOST_PASSES):
            before = set(chosen)
            chosen = self._add_columns(chosen, most)
            chosen = self._exchange_columns(chosen)
            if set(chosen) == before:
                break
        return chosen

    def improvements(self, chosen: list[int]) -> Tensor:
        """By how much adding each column to `chosen` would lower the score, (p,).

        It is minus infinity for a column that is chosen already, or depends on those that are.
        """
        correlations = self.correlations
        squared_norms = self.squared_norms
        squared_error = self.squared_error
        if chosen:
            # Only what is orthogonal to the chosen columns can lower the error further.
            column_parts, target_part = self._projections(chosen)
            correlations = correlations - target_part @ column_parts
            squared_error = squared_error - target_part @ target_part
            squared_norms = squared_norms - column_parts.square().sum(0)

        explained_share = correlations.square() / (squared_norms * squared_error)
        explained_share = explained_share.clamp(0, _MOST_EXPLAINED)
        n_rows = len(self.columns)
        improvements = -n_rows * torch.log1p(-explained_share) - self.penalties
        improvements[chosen] = -torch.inf
        independent = squared_norms > _DEPENDENT * self.squared_norms
        return torch.where(independent, improvements, -torch.inf)

    def _add_columns(self, chosen: list[int], most: int) -> list[int]:
        """Add the best column for as long as that lowers the score."""
        while len(chosen) < most:
            best = self._best_addition(chosen)
            if best is None:
                break
            chosen = [*chosen, best]
        return chosen

    def _exchange_columns(self, chosen: list[int]) -> list[int]:
        """Take out each column in turn, and put in the best: the same, another, or none."""
        for column in tuple(chosen):
            chosen = [other for other in chosen if other != column]
            best = self._best_addition(chosen)
            if best is not None:
                chosen.append(best)
        return chosen

    def _best_addition(self, chosen: list[int]) -> int | None:
        """The column that lowers the score most, or None if none lowers it."""
        improvement, column = self.improvements(chosen).max(0)
        return int(column) if improvement > 0 else None

    def _projections(self, chosen: list[int]) -> tuple[Tensor, Tensor]:
        """All columns, (k, p), and the target, (k,), in an orthonormal basis of the k chosen."""
        gram_rows = torch.stack([self._gram_row(column) for column in chosen])
        cholesky = torch.linalg.cholesky(gram_rows[:, chosen])
        inner_products = torch.cat([gram_rows, self.correlations[chosen, None]], 1)
        projections = torch.linalg.solve_triangular(cholesky, inner_products, upper=False)
        return projections[:, :-1], projections[:, -1]

    def _gram_row(self, column: int) -> Tensor:
        """One row of A'A + ridge I, (p,). Few are ever needed, so each is computed on demand."""
        if column not in self._gram_rows:
            row = self.columns[:, column] @ self.columns
            row[column] += self.ridge
            self._gram_rows[column] = row
        return self._gram_rows[column]
