"""The advantage where it has no closed form."""

from torch import Tensor

from sirl_torch.core.equation import Advantage
from sirl_torch.core.windows import Windows


class MeasuredAdvantage(Advantage):
    """Where the plant is not affine in u, or the cost not quadratic, M differs from place to place.

    Trials measure it for each window, as a multiple of R.
    """

    def __call__(self, windows: Windows, output: Tensor) -> Tensor:
        usual = super().__call__(windows, output)
        measured = windows.input_curvature
        return usual if measured is None else measured[..., None] * usual
