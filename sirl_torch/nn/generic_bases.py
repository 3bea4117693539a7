"""Bases that need no knowledge of the answer, only the region.

`Periodic` gives the scaled states z, which are of size 1 over the region and repeat with each
angle. `MLPFeatures`, `RadialBasis` and `FourierFeatures` are functions of z. `Chebyshev` and
`Legendre` are polynomials in x. Every basis must have phi(0) = 0, so each of these five is written
as a `raw` function, and its value at the origin is subtracted.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from sirl_torch._base.checks import MAX_PARAMETERS, MAX_TERMS, count, positive
from sirl_torch._base.errors import InputError, choice
from sirl_torch._base.randomness import normal, stream, uniform
from sirl_torch.core.bases import Basis, monomials
from sirl_torch.core.region import Region

_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "tanh": torch.tanh,
    "silu": nn.functional.silu,
}

# The first biases of a hidden layer are uniform between plus and minus this.
_FIRST_BIAS_RANGE = 0.5
# The centres of radial features are drawn from the region widened by this factor, so that there are
# some on both sides of its edge.
_CENTRE_SPREAD = 1.2


class Periodic(Basis):
    """The scaled states: each state over its size in the region, or its sine if it is an angle.

    After those n features comes 1 - cos for each angle.

    Args:
        region: The box that sets the states' scales, in deviations from the set point.

    Examples:
        >>> sirl.Periodic(sirl.Region([[-3, 3], [-8, 8]], angles=[0])).n_features
        3
    """

    scale: Tensor

    def __init__(self, region: Region) -> None:
        self.angles = region.angles
        names = [f"scaled(x{i + 1})" for i in range(region.n_states)]
        for i in self.angles:
            names[i] = f"sin(x{i + 1})"
            names.append(f"(1 - cos(x{i + 1}))")
        super().__init__(region.n_states, names)
        self.register_buffer("scale", region.scale.clone())
        self.arguments = {"region": region}

    def forward(self, x: Tensor) -> Tensor:
        if not self.angles:
            return x / self.scale
        columns = list((x / self.scale).unbind(-1))
        for i in self.angles:
            columns[i] = x[..., i].sin()
            columns.append(1 - x[..., i].cos())
        return torch.stack(columns, -1)


class _ScaledStateFeatures(Basis):
    """phi(x) = raw(z) - raw(0), where z = coordinates(x) are the scaled states.

    The `size` features are named `label` and a number.
    """

    def __init__(self, region: Region, label: str, size: int, trainable: bool) -> None:
        size = count("size", size, most=MAX_TERMS)
        names = [f"{label}{i + 1}" for i in range(size)]
        super().__init__(region.n_states, names, trainable=trainable)
        self.coordinates = Periodic(region)

    def raw(self, z: Tensor) -> Tensor:
        """The features, (..., n_features), before their value at the origin is subtracted."""
        raise NotImplementedError

    def forward(self, x: Tensor, *, z: Tensor | None = None) -> Tensor:
        """The features at x. A caller that already has z = coordinates(x) may pass it too."""
        if z is None:
            z = self.coordinates(x)
        origin = z.new_zeros(z.shape[-1])
        return self.raw(z) - self.raw(origin)


class MLPFeatures(_ScaledStateFeatures):
    """The scaled states, followed by the last hidden layer of a network that takes them.

    Args:
        region: The box that sets the states' scales, in deviations from the set point.
        hidden: The widths of the layers.
        trainable: Whether learning also tunes its own parameters.
        activation: tanh or silu.
        seed: Fixes every random draw.

    Examples:
        >>> basis = sirl.MLPFeatures(problem.region, [20])
    """

    def __init__(
        self,
        region: Region,
        hidden: Sequence[int] = (12, 12),
        *,
        trainable: bool = False,
        activation: str = "tanh",
        seed: int = 0,
    ) -> None:
        if not isinstance(hidden, list | tuple) or not hidden:
            raise InputError("hidden", f"got {hidden!r}; give a list of widths, such as [16, 16]")
        hidden = [count("hidden", width) for width in hidden]
        n_scaled_states = region.n_states + len(region.angles)
        layer_shapes = list(itertools.pairwise([n_scaled_states, *hidden]))
        n_weights = sum(fan_in * fan_out for fan_in, fan_out in layer_shapes)
        count("hidden", n_weights, most=MAX_PARAMETERS)
        super().__init__(region, "h", n_scaled_states + hidden[-1], trainable)

        generator = stream(seed, "mlp")
        self.matrices = nn.ParameterList()
        self.biases = nn.ParameterList()
        for fan_in, fan_out in layer_shapes:
            self.matrices.append(normal(generator, fan_in, fan_out) / math.sqrt(fan_in))
            self.biases.append(_FIRST_BIAS_RANGE * uniform(generator, fan_out))
        self.activation = choice("activation", activation, _ACTIVATIONS)
        self.arguments = {
            "region": region,
            "hidden": hidden,
            "trainable": trainable,
            "activation": activation,
        }
        self.to(region.low)

    def raw(self, z: Tensor) -> Tensor:
        activation = _ACTIVATIONS[self.activation]
        layer = z
        for matrix, bias in zip(self.matrices, self.biases, strict=True):
            layer = activation(layer @ matrix + bias)
        return torch.cat([z, layer], -1)


class RadialBasis(_ScaledStateFeatures):
    """Gaussians exp(-|z - c|^2 / (2 width^2)) of the scaled states z, at random centres c.

    Args:
        region: The box that sets the states' scales, in deviations from the set point.
        size: The number of features.
        width: Of each Gaussian, in units of the region's half-width.
        trainable: Whether learning also tunes its own parameters.
        seed: Fixes every random draw.

    Examples:
        >>> basis = sirl.RadialBasis(problem.region, 40)
    """

    def __init__(
        self,
        region: Region,
        size: int = 40,
        *,
        width: float = 1.0,
        trainable: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__(region, "rbf", size, trainable)
        states = region.widened(_CENTRE_SPREAD).sample(size, stream(seed, "centres"))
        centres = self.coordinates(states)
        log_width = math.log(positive("width", width))
        self.centres = nn.Parameter(centres)
        self.log_widths = nn.Parameter(centres.new_full([size], log_width))
        self.arguments = {"region": region, "size": size, "trainable": trainable}

    def raw(self, z: Tensor) -> Tensor:
        squared_distance = (z.unsqueeze(-2) - self.centres).square().sum(-1)
        return torch.exp(-0.5 * squared_distance * torch.exp(-2 * self.log_widths))


class FourierFeatures(_ScaledStateFeatures):
    """Random Fourier features cos(w'z + b) of the scaled states z, with w normal and b uniform.

    Args:
        region: The box that sets the states' scales, in deviations from the set point.
        size: The number of features.
        bandwidth: The standard deviation of w, in radians for each half-width of the region.
        trainable: Whether learning also tunes its own parameters.
        seed: Fixes every random draw.

    Examples:
        >>> basis = sirl.FourierFeatures(problem.region, 40)
    """

    def __init__(
        self,
        region: Region,
        size: int = 40,
        *,
        bandwidth: float = 1.0,
        trainable: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__(region, "wave", size, trainable)
        generator = stream(seed, "waves")
        bandwidth = positive("bandwidth", bandwidth)
        frequencies = bandwidth * normal(generator, self.coordinates.n_features, size)
        self.frequencies = nn.Parameter(frequencies.to(region.low))
        self.phases = nn.Parameter(math.pi * uniform(generator, size).to(region.low))
        self.arguments = {"region": region, "size": size, "trainable": trainable}

    def raw(self, z: Tensor) -> Tensor:
        return torch.cos(z @ self.frequencies + self.phases)


class _OrthogonalPolynomials(Basis):
    """Products of one orthogonal polynomial for each state, up to a total degree.

    The region is mapped to [-1, 1] in each state. A subclass gives the family's `letter`, for the
    features' names, and its recurrence.

    Attributes:
        bounds: (n, 2), the region's.
        orders: (n, n_features), the degree of each state's polynomial in each feature.
    """

    letter: str
    bounds: Tensor
    orders: Tensor

    def __init__(self, region: Region, degree: int) -> None:
        orders_by_feature = monomials(region.n_states, degree, 1)
        super().__init__(region.n_states, [self._name(orders) for orders in orders_by_feature])
        self.degree = degree
        self.register_buffer("bounds", region.bounds)
        self.register_buffer("orders", torch.tensor(orders_by_feature).T, persistent=False)
        self.arguments = {"region": region, "degree": degree}

    def _name(self, orders: Sequence[int]) -> str:
        """A feature's name, such as "T2(x1)*T1(x3)"."""
        factors = [f"{self.letter}{order}(x{i + 1})" for i, order in enumerate(orders) if order > 0]
        return "*".join(factors)

    def successor(self, k: int, z: Tensor, current: Tensor, previous: Tensor) -> Tensor:
        """The polynomial of degree k + 1 at z, from those of degrees k and k - 1."""
        raise NotImplementedError

    def raw(self, x: Tensor) -> Tensor:
        """The features, (..., n_features), before their value at the origin is subtracted."""
        low, high = self.bounds.unbind(-1)
        z = (2 * x - low - high) / (high - low)

        ones = torch.ones_like(z)
        polynomials = [ones, z]
        for k in range(1, self.degree):
            polynomials.append(self.successor(k, z, polynomials[k], polynomials[k - 1]))
        by_state_and_order = torch.stack(polynomials, -1)

        features = ones[..., :1]
        for state, orders in enumerate(self.orders.unbind(0)):
            features = features * by_state_and_order[..., state, orders]
        return features

    def forward(self, x: Tensor) -> Tensor:
        origin = x.new_zeros(self.n_states)
        return self.raw(x) - self.raw(origin)


class Chebyshev(_OrthogonalPolynomials):
    """Products of Chebyshev polynomials on the region, less their value at the origin.

    Args:
        region: The box that sets the states' scales, in deviations from the set point.
        degree: The highest total degree.

    Examples:
        >>> basis = sirl.Chebyshev(problem.region, 4)
    """

    letter = "T"

    def successor(self, k: int, z: Tensor, current: Tensor, previous: Tensor) -> Tensor:
        return 2 * z * current - previous


class Legendre(_OrthogonalPolynomials):
    """Products of Legendre polynomials on the region, less their value at the origin.

    Args:
        region: The box that sets the states' scales, in deviations from the set point.
        degree: The highest total degree.

    Examples:
        >>> basis = sirl.Legendre(problem.region, 4)
    """

    letter = "P"

    def successor(self, k: int, z: Tensor, current: Tensor, previous: Tensor) -> Tensor:
        return ((2 * k + 1) * z * current - k * previous) / (k + 1)
