"""Concurrent learning: the paper's law on the present window and on a history stack."""

from typing import Any

from torch import Tensor

from sirl_torch._base.checks import count
from sirl_torch.core.gradient import Gradient
from sirl_torch.core.history_stack import HistoryStack
from sirl_torch.core.laws import as_rate
from sirl_torch.core.readings import StoredWindows
from sirl_torch.core.tuning_flow import TuningFlow


class ConcurrentLearning(TuningFlow):
    """The paper's law, plus the same term for each stored window j at the present weights.

        dW/dt = -rate (delta E / m_s^2 + sum over j of delta_j E_j / m_s,j^2)

    Once the stored regressors span the weights, these converge with no further excitation
    (Chowdhary and Johnson, 2010). Like the paper's law, it goes to the nearest root.

    Args:
        rate: The paper's alpha.
        capacity: The windows in the `HistoryStack`. None is two for each weight, and at most 100.

    Examples:
        >>> law = sirl.ConcurrentLearning(rate=300, capacity=20)
    """

    def __init__(self, *, rate: Any = 1000.0, capacity: int | None = None) -> None:
        size = None if capacity is None else count("capacity", capacity)
        super().__init__(history_stack=HistoryStack(size))
        self.rate = as_rate(rate)

    def forward(
        self, t: Tensor, weights: Tensor, error: Tensor, regressor: Tensor, *, stored: StoredWindows
    ) -> Tensor:
        present = Gradient.flow(self.rate, error, regressor)
        past = Gradient.flow(self.rate, stored.error, stored.regressor)
        return present + past.sum(-2)
