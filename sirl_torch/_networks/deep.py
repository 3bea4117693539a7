"""Deep critics and actors with V(0) = 0, V >= 0 and mu(0) = 0 by construction."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.checks import count, flag, vector
from sirl_torch._base.errors import InputError
from sirl_torch._base.randomness import normal, stream
from sirl_torch._networks.bases import Anchored
from sirl_torch._networks.generic_bases import MLPFeatures
from sirl_torch._networks.storage import Storable
from sirl_torch._problems.region import Region


class MLPCritic(Storable):
    """V(x) = scale |h(x) - h(0)|^2, where h is a tanh network with a linear path beside it.

    With `quadratic=True` a separate x'LL'x is added: the quadratic-plus-network form.
    With `scale=None`, `fit` sets the scale from the data.
    """

    scale: Tensor
    scale_is_set: Tensor

    def __init__(
        self,
        region: Region,
        hidden: Sequence[int] = (12, 12),
        *,
        outputs: int | None = None,
        quadratic: bool = False,
        scale: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.basis = MLPFeatures(region, hidden, trainable=True, seed=2 * seed)
        direct = self.basis.coordinates.n_features
        outputs = direct + 1 if outputs is None else count("outputs", outputs, most=10_000)
        weights = 0.05 * normal(stream(seed, "critic"), self.basis.n_features, outputs)
        weights.diagonal()[:direct] += 1
        self.weights = nn.Parameter(weights)
        self.factor = (
            nn.Parameter(0.5 * torch.eye(direct)) if flag("quadratic", quadratic) else None
        )
        self.register_buffer("scale", torch.tensor(scale or 1.0, dtype=torch.float64))
        self.register_buffer("scale_is_set", torch.tensor(scale is not None))
        self.arguments = {
            "region": region,
            "hidden": list(hidden),
            "outputs": outputs,
            "quadratic": quadratic,
        }
        self.to(region.low)

    def embedding(self) -> Tensor:
        """The matrix M for which V = scale |phi M|^2."""
        if self.factor is None:
            return self.weights
        hidden = len(self.weights) - len(self.factor)
        return torch.cat([self.weights, nn.functional.pad(self.factor, (0, 0, 0, hidden))], -1)

    def forward(self, x: Tensor) -> Tensor:
        return self.scale * (self.basis(x) @ self.embedding()).square().sum(-1)

    @torch.no_grad()
    def calibrate(self, x: Tensor, typical_value: Tensor) -> None:
        """Give an unset scale the value at which V averages `typical_value` over x."""
        if not self.scale_is_set and typical_value > 0:
            self.scale.mul_(typical_value / self(x).mean())
            self.scale_is_set.fill_(True)


class MLPActor(Storable):
    """mu(x) = scale (k(x) - k(0)), where k is a tanh network with a linear path beside it."""

    scale: Tensor

    def __init__(
        self,
        region: Region,
        n_inputs: int = 1,
        hidden: Sequence[int] = (12, 12),
        *,
        scale: Any = 1.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.basis = MLPFeatures(region, hidden, trainable=True, seed=2 * seed + 1)
        shape = self.basis.n_features, count("n_inputs", n_inputs)
        self.weights = nn.Parameter(0.01 * normal(stream(seed, "actor"), *shape))
        self.register_buffer("scale", vector("scale", scale, n_inputs).clone())
        self.arguments = {"region": region, "n_inputs": n_inputs, "hidden": list(hidden)}
        self.to(region.low)

    def forward(self, x: Tensor) -> Tensor:
        return self.scale * (self.basis(x) @ self.weights)


class PositiveCritic(Storable):
    """V(x) = |h(x) - h(0)|^2 for any module h from (batch, n) to (batch, k).

    Give h at least n outputs, or V vanishes on a whole surface. It runs in evaluation mode.
    """

    def __init__(self, n_states: int, module: nn.Module) -> None:
        super().__init__()
        self.anchored = Anchored(module)
        width = self.anchored.width(n_states)
        if width < n_states:
            raise InputError(
                "module", f"has {width} outputs; give it at least {n_states}, or V is not definite"
            )
        self.arguments = {"n_states": n_states, "module": module}

    def forward(self, x: Tensor) -> Tensor:
        return self.anchored(x).square().sum(-1)


class AnchoredActor(Storable):
    """mu(x) = k(x) - k(0) for any module k from (batch, n) to (batch, m), in evaluation mode."""

    def __init__(self, n_states: int, module: nn.Module) -> None:
        super().__init__()
        self.anchored = Anchored(module)
        self.anchored.width(n_states)
        self.arguments = {"n_states": n_states, "module": module}

    def forward(self, x: Tensor) -> Tensor:
        return self.anchored(x)
