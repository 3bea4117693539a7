"""Deep critics and actors with V(0) = 0, V >= 0 and mu(0) = 0 by construction."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.checks import count, flag, vector
from sirl_torch._base.errors import InputError
from sirl_torch._base.modules import AcceptsArrays
from sirl_torch._base.randomness import normal, stream
from sirl_torch._base.storable import Storable
from sirl_torch.core.region import Region
from sirl_torch.nn.bases import Anchored
from sirl_torch.nn.generic_bases import MLPFeatures


class MLPCritic(Storable, AcceptsArrays):
    """V(x) = scale |h(x) - h(0)|^2, where h is a network with a linear path beside it.

    With `quadratic=True` a separate x'LL'x is added: the quadratic-plus-network form.
    With `scale=None`, the scale is that of the local solution from which `fit` starts.

    Args:
        region: The box that sets the states' scales, in deviations from the set point.
        hidden: The widths of the layers.
        outputs: Of h.
        quadratic: Whether to add x'LL'x.
        scale: A typical value.
        activation: tanh or silu.
        seed: Fixes every random draw.

    Examples:
        >>> sirl.MLPCritic(problem.region, [16, 16])([[0.5, 0.5]]).shape
        (1,)
    """

    scale: Tensor
    scale_is_set: Tensor
    may_grow = False  # whether the user left the size of this and its actor to the solver

    def __init__(
        self,
        region: Region,
        hidden: Sequence[int] = (12, 12),
        *,
        outputs: int | None = None,
        quadratic: bool = False,
        scale: float | None = None,
        activation: str = "tanh",
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.basis = MLPFeatures(
            region, hidden, trainable=True, activation=activation, seed=2 * seed
        )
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
            "activation": activation,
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

    @property
    def holds_any_form(self) -> bool:
        return self.weights.shape[1] >= self.basis.n_states

    @torch.no_grad()
    def calibrate(
        self, P: Tensor | None = None, typical_value: Any = None, *, x: Tensor | None = None
    ) -> None:
        """Give an unset scale the size of x'Px over the region.

        As `calibrate(x, typical_value)`, make V average that value over the states x.
        """
        given = x if P is None else P
        if given is None:
            raise InputError("P", "is missing; give P, or states and a typical value")
        if typical_value is None:
            size = (given.diagonal() * input_scale(self.basis).square()).max()
        else:
            size = self.scale * typical_value / self(given).mean()
        if not self.scale_is_set and 0 < size < torch.inf:
            self.scale.copy_(size)
            self.scale_is_set.fill_(True)

    @torch.no_grad()
    def become(self, P: Tensor) -> None:
        """Put x'Px into the linear path, and turn the rest down."""
        size, n = input_scale(self.basis), len(P)
        levels, axes = torch.linalg.eigh(P * size.outer(size))
        # An output that is exactly zero would have no gradient.
        self.weights.mul_(1e-3)
        self.weights[:n, :n] = axes * (levels.clamp_min(1e-6 * levels.max()) / self.scale).sqrt()
        # 1 - cos x keeps V positive where an angle's sine is back at zero.
        for row, angle in enumerate(self.basis.coordinates.angles, n):
            self.weights[row, min(row, self.weights.shape[1] - 1)] = (
                P[angle, angle] / self.scale
            ) ** 0.5
        if self.factor is not None:
            self.factor.mul_(1e-3)


def input_scale(basis: MLPFeatures) -> Tensor:
    """For each state, what the features divide it by near the origin."""
    coordinates = basis.coordinates
    size = coordinates.scale.clone()
    size[list(coordinates.angles)] = 1.0
    return size


class MLPActor(Storable, AcceptsArrays):
    """mu(x) = scale (k(x) - k(0)), where k is a network with a linear path beside it.

    Args:
        region: The box that sets the states' scales, in deviations from the set point.
        n_inputs: m.
        hidden: The widths of the layers.
        scale: A typical input: one number, or (m,).
        activation: tanh or silu.
        seed: Fixes every random draw.

    Examples:
        >>> sirl.MLPActor(problem.region, 1, [16, 16])([[0.5, 0.5]]).shape
        (1, 1)
    """

    scale: Tensor

    def __init__(
        self,
        region: Region,
        n_inputs: int = 1,
        hidden: Sequence[int] = (12, 12),
        *,
        scale: Any = 1.0,
        activation: str = "tanh",
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.basis = MLPFeatures(
            region, hidden, trainable=True, activation=activation, seed=2 * seed + 1
        )
        shape = self.basis.n_features, count("n_inputs", n_inputs)
        self.weights = nn.Parameter(0.01 * normal(stream(seed, "actor"), *shape))
        self.register_buffer("scale", vector("scale", scale, n_inputs).clone())
        self.arguments = {
            "region": region,
            "n_inputs": n_inputs,
            "hidden": list(hidden),
            "activation": activation,
        }
        self.to(region.low)

    def forward(self, x: Tensor) -> Tensor:
        return self.scale * (self.basis(x) @ self.weights)

    @torch.no_grad()
    def become(self, K: Tensor) -> None:
        """Put -Kx into the linear path, and nothing beside it."""
        self.weights.zero_()
        self.weights[: K.shape[1]] = -K.T * input_scale(self.basis)[:, None] / self.scale


class PositiveCritic(Storable, AcceptsArrays):
    """V(x) = |h(x) - h(0)|^2 for any module h from (batch, n) to (batch, k).

    Give h at least n outputs, or V vanishes on a whole surface. It runs in evaluation mode.

    Args:
        n_states: n.
        module: h.

    Examples:
        >>> critic = sirl.PositiveCritic(2, torch.nn.Linear(2, 3))
    """

    def __init__(self, n_states: int, module: nn.Module) -> None:
        super().__init__()
        self.anchored = Anchored(module)
        width = self.anchored.width(n_states)
        if width < n_states:
            raise InputError(
                "module",
                f"has {width} outputs; give it at least {n_states}, or V is not definite. A module "
                "whose one output is V needs no wrapper",
            )
        self.arguments = {"n_states": n_states, "module": module}

    def forward(self, x: Tensor) -> Tensor:
        return self.anchored(x).square().sum(-1)


class ScalarCritic(Storable, AcceptsArrays):
    """V(x) = h(x) - h(0), for the usual value network h from (batch, n) to (batch, 1)."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.anchored, self.arguments = Anchored(module), {"module": module}

    def forward(self, x: Tensor) -> Tensor:
        return self.anchored(x).squeeze(-1)


class AnchoredActor(Storable, AcceptsArrays):
    """mu(x) = k(x) - k(0) for any module k from (batch, n) to (batch, m), in evaluation mode.

    Args:
        n_states: n.
        module: k.

    Examples:
        >>> actor = sirl.AnchoredActor(2, torch.nn.Linear(2, 1))
    """

    def __init__(self, n_states: int, module: nn.Module) -> None:
        super().__init__()
        self.anchored = Anchored(module)
        self.anchored.width(n_states)
        self.arguments = {"n_states": n_states, "module": module}

    def forward(self, x: Tensor) -> Tensor:
        return self.anchored(x)
