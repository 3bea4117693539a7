"""A history stack: the few past windows that tell most about the weights.

It is how concurrent learning does without persistent excitation (Chowdhary and Johnson, 2010). The
stack keeps each window's samples, and not its E and delta, since those change with the weights.
"""

import torch
from torch import Tensor

from sirl_torch._base.algebra import tiny
from sirl_torch._base.checks import check_array_size, count
from sirl_torch.core.weights import ActorCritic
from sirl_torch.core.windows import Windows

# By default a stack has this many windows for each weight, and at most the largest size.
_WINDOWS_FOR_A_WEIGHT = 2
_LARGEST_USUAL_SIZE = 100
# The law's state holds these fields of the stack's `Windows` under these names.
ENTRIES = ("stack/states", "stack/inputs", "stack/quadrature", "stack/difference")


class HistoryStack:
    """Which windows a `TuningFlow` stores. Each new one takes the place of the least useful.

    The rule keeps the determinant of the sum of delta delta' / m^2 as large as it can, so windows
    that repeat others or hardly move are dropped first. For another rule, write `row_to_drop`.

    Args:
        size: In windows. None is twice the number of weights, and at most 100.

    Examples:
        >>> class Latest(sirl.HistoryStack):
        ...     def row_to_drop(self, regressors):
        ...         return 0
    """

    def __init__(self, size: int | None = None) -> None:
        self.size = None if size is None else count("size", size)

    def row_to_drop(self, regressors: Tensor) -> int:
        """The window to leave out, given all normalised regressors, (size + 1, critics, N).

        They are at the present weights, and run from the oldest window to the new one. Rows that
        are still empty come first, and are zero.
        """
        rows = regressors.flatten(0, 1)
        gram = rows @ rows.T
        ridge = torch.finfo(gram.dtype).eps ** 0.5 * gram.diagonal().max() + tiny(gram)
        inverse, _ = torch.linalg.inv_ex(gram / ridge + torch.eye(len(gram)).to(gram))
        # Without a row, the determinant falls to this share of itself: one less the row's leverage.
        share_left = inverse.diagonal().view(regressors.shape[:2])
        return int(share_left.nan_to_num().prod(1).argmax())

    def empty(self, networks: ActorCritic, new: Windows) -> Windows:
        """A stack of zeros for each run, for windows like `new`, (runs, plants, ...)."""
        size = self.size or min(_WINDOWS_FOR_A_WEIGHT * networks.n_weights, _LARGEST_USUAL_SIZE)
        check_array_size("law", size * max(size, new.states[:, 0].numel()), "use a smaller stack")
        return Windows(*(part.new_zeros(len(part), size, *part.shape[2:]) for part in new.parts))

    def rows_to_keep(self, regressors: Tensor, size: int, is_new_valid: Tensor) -> list[int]:
        """Of one run's `size` stored windows and then its new ones, the `size` that stay."""
        kept = list(range(size))
        for plant in is_new_valid.nonzero()[:, 0].tolist():
            kept.append(size + plant)
            del kept[self.row_to_drop(regressors[kept])]
        return kept
