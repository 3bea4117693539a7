"""Networks that take a state however it is written."""

from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.checks import as_tensor


class AcceptsArrays(nn.Module):
    """A tensor of any dtype gives a tensor of that dtype; an array or a list gives an array."""

    def __call__(self, x: Any, *others: Any, **options: Any) -> Any:
        own = next(self.parameters(), None)
        if own is None or others or options or (isinstance(x, Tensor) and x.dtype == own.dtype):
            return super().__call__(x, *others, **options)
        if isinstance(x, Tensor):
            output = super().__call__(x.to(own.dtype))
            return output.to(x.dtype) if x.is_floating_point() else output
        with torch.no_grad():
            return super().__call__(as_tensor("x", x, finite=False).to(own)).cpu().numpy()
