"""Deep critics and actors with V(0) = 0 and mu(0) = 0 by construction.

`MLPCritic` and `MLPActor` are the built-in networks. Their features are the scaled states and then
a hidden layer. So the first rows of their `weights` are a linear path from the states, which can
hold x'Px and -Kx exactly. `PositiveCritic`, `ScalarCritic` and `AnchoredActor` wrap a user's
module. Every critic but `ScalarCritic` is a sum of squares, so it also has V >= 0.
"""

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

_MOST_OUTPUTS = 10_000

# These are the standard deviations of the last layers' first weights. They are small, so that the
# critic starts near |z|^2 in the scaled states z, and the actor near zero.
_FIRST_CRITIC_WEIGHTS = 0.05
_FIRST_ACTOR_WEIGHTS = 0.01
# The factor L of the separate quadratic form starts as this multiple of the identity.
_FIRST_FACTOR = 0.5

# An output of h that is exactly zero has no gradient, since it is squared. So when a critic becomes
# x'Px, its other weights keep this share of their size,
_REMAINING_SHARE = 1e-3
# and each eigenvalue of P is raised to at least this share of the largest.
_LEAST_EIGENVALUE = 1e-6


def scale_of_states(basis: MLPFeatures) -> Tensor:
    """What the features divide each state by near the origin, (n,). For an angle it is 1."""
    scale = basis.coordinates.scale.clone()
    scale[list(basis.coordinates.angles)] = 1.0
    return scale


class MLPCritic(Storable, AcceptsArrays):
    """V(x) = scale |h(x) - h(0)|^2, where h is a network with a linear path beside it.

    With `quadratic=True` a separate x'LL'x is added: the quadratic-plus-network form.
    With `scale=None`, the scale is that of the local solution from which `fit` starts.

    Args:
        region: The box that sets the states' scales, in deviations from the set point.
        hidden: The widths of the layers.
        outputs: The number of outputs of h; by default, one more than its linear path needs.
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
    # This is True if the user left the size of this critic and its actor to the algorithm.
    may_grow = False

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
        n_scaled_states = self.basis.coordinates.n_features
        if outputs is None:
            outputs = n_scaled_states + 1
        else:
            outputs = count("outputs", outputs, most=_MOST_OUTPUTS)

        generator = stream(seed, "critic")
        weights = _FIRST_CRITIC_WEIGHTS * normal(generator, self.basis.n_features, outputs)
        # The linear path starts near the identity.
        weights.diagonal()[:n_scaled_states] += 1
        self.weights = nn.Parameter(weights)
        self.factor: nn.Parameter | None = None
        if flag("quadratic", quadratic):
            self.factor = nn.Parameter(_FIRST_FACTOR * torch.eye(n_scaled_states))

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
        """The matrix M, (n_features, columns), for which V = scale |phi M|^2."""
        if self.factor is None:
            return self.weights
        # L acts on the scaled states alone, so it gets a row of zeros for each hidden feature.
        n_hidden = len(self.weights) - len(self.factor)
        padded_factor = nn.functional.pad(self.factor, (0, 0, 0, n_hidden))
        return torch.cat([self.weights, padded_factor], -1)

    def forward(self, x: Tensor) -> Tensor:
        return self._value_of_features(self.basis(x))

    def _value_of_features(self, features: Tensor) -> Tensor:
        h = features @ self.embedding()
        return self.scale * h.square().sum(-1)

    @property
    def holds_any_form(self) -> bool:
        """Whether h has enough outputs for V to be any x'Px, as `become` needs."""
        return self.weights.shape[1] >= self.basis.n_states

    @torch.no_grad()
    def calibrate(
        self,
        P: Tensor | None = None,
        typical_value: Tensor | float | None = None,
        *,
        x: Tensor | None = None,
    ) -> None:
        """Set the scale, unless it has been set before.

        `calibrate(P)` gives it the size of x'Px over the region. `calibrate(x, typical_value)`
        makes V average that value over the states x, (N, n).
        """
        # In the second form the states may come by position, and so under the name P.
        P_or_states = x if P is None else P
        if P_or_states is None:
            raise InputError("P", "is missing; give P, or states and a typical value")
        if typical_value is None:
            values_at_edges = P_or_states.diagonal() * scale_of_states(self.basis).square()
            scale = values_at_edges.max()
        else:
            scale = self.scale * typical_value / self(P_or_states).mean()
        if not self.scale_is_set and 0 < scale < torch.inf:
            self.scale.copy_(scale)
            self.scale_is_set.fill_(True)

    @torch.no_grad()
    def become(self, P: Tensor) -> None:
        """Make V nearly x'Px: put a square root of P into the linear path, and shrink the rest."""
        n_states = len(P)
        self.weights.mul_(_REMAINING_SHARE)
        if self.factor is not None:
            self.factor.mul_(_REMAINING_SHARE)

        state_scale = scale_of_states(self.basis)
        eigenvalues, eigenvectors = torch.linalg.eigh(P * state_scale.outer(state_scale))
        eigenvalues = eigenvalues.clamp_min(_LEAST_EIGENVALUE * eigenvalues.max())
        self.weights[:n_states, :n_states] = eigenvectors * (eigenvalues / self.scale).sqrt()

        # The feature 1 - cos x keeps V positive where an angle's sine is back at zero.
        last_output = self.weights.shape[1] - 1
        for feature, angle in enumerate(self.basis.coordinates.angles, start=n_states):
            output = min(feature, last_output)
            self.weights[feature, output] = (P[angle, angle] / self.scale) ** 0.5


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
        shape = (self.basis.n_features, count("n_inputs", n_inputs))
        self.weights = nn.Parameter(_FIRST_ACTOR_WEIGHTS * normal(stream(seed, "actor"), *shape))
        self.register_buffer("scale", vector("scale", scale, n_inputs).clone())
        self.arguments = {
            "region": region,
            "n_inputs": n_inputs,
            "hidden": list(hidden),
            "activation": activation,
        }
        self.to(region.low)

    def forward(self, x: Tensor) -> Tensor:
        return self._input_of_features(self.basis(x))

    def _input_of_features(self, features: Tensor) -> Tensor:
        return self.scale * (features @ self.weights)

    @torch.no_grad()
    def become(self, K: Tensor) -> None:
        """Make mu equal -Kx near the origin: put K into the linear path, and zero the rest."""
        n_states = K.shape[1]
        self.weights.zero_()
        self.weights[:n_states] = -K.T * scale_of_states(self.basis)[:, None] / self.scale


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
        self.anchored = Anchored(module)
        self.arguments = {"module": module}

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
        # Asking for the width refuses a module that does not take a batch of n states.
        self.anchored.width(n_states)
        self.arguments = {"n_states": n_states, "module": module}

    def forward(self, x: Tensor) -> Tensor:
        return self.anchored(x)
