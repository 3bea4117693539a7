"""Bases that need no knowledge of the answer, only the region."""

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


class Periodic(Basis):
    """Each state over its size in the region; for each angle, its sine and 1 - its cosine.

    Args:
        region: The box that sets the states' scales, in deviations from the set point.

    Examples:
        >>> sirl.Periodic(sirl.Region([[-3, 3], [-8, 8]], angles=[0])).n_features
        3
    """

    scale: Tensor

    def __init__(self, region: Region) -> None:
        self.angles = region.angles
        names = [
            f"sin(x{i + 1})" if i in self.angles else f"scaled(x{i + 1})"
            for i in range(region.n_states)
        ]
        super().__init__(region.n_states, names + [f"(1 - cos(x{i + 1}))" for i in self.angles])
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


class _Encoded(Basis):
    """Features of the periodic coordinates, less their value at the origin."""

    def __init__(self, region: Region, label: str, size: int, trainable: bool) -> None:
        names = [f"{label}{i + 1}" for i in range(count("size", size, most=MAX_TERMS))]
        super().__init__(region.n_states, names, trainable=trainable)
        self.coordinates = Periodic(region)

    def raw(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        z = self.coordinates(x)
        return self.raw(z) - self.raw(z.new_zeros(z.shape[-1]))


class MLPFeatures(_Encoded):
    """The scaled states, followed by the last layer of a network of them.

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
        widths = [region.n_states + len(region.angles), *(count("hidden", w) for w in hidden)]
        count("hidden", sum(a * b for a, b in itertools.pairwise(widths)), most=MAX_PARAMETERS)
        super().__init__(region, "h", widths[0] + widths[-1], trainable)
        generator = stream(seed, "mlp")
        self.matrices, self.biases = nn.ParameterList(), nn.ParameterList()
        for fan_in, fan_out in itertools.pairwise(widths):
            self.matrices.append(normal(generator, fan_in, fan_out) / math.sqrt(fan_in))
            self.biases.append(0.5 * uniform(generator, fan_out))
        self.arguments = {"region": region, "hidden": widths[1:], "trainable": trainable}
        self.activation = self.arguments["activation"] = choice(
            "activation", activation, _ACTIVATIONS
        )
        self.to(region.low)

    def raw(self, z: Tensor) -> Tensor:
        layer = z
        for weights, bias in zip(self.matrices, self.biases, strict=True):
            layer = _ACTIVATIONS[self.activation](layer @ weights + bias)
        return torch.cat([z, layer], -1)


class RadialBasis(_Encoded):
    """Gaussian bumps at random centres. `width` is in units of the region's half-width.

    Args:
        region: The box that sets the states' scales, in deviations from the set point.
        size: The number of features.
        width: Of each bump.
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
        centres = self.coordinates(region.widened(1.2).sample(size, stream(seed, "centres")))
        self.centres = nn.Parameter(centres)
        self.log_widths = nn.Parameter(centres.new_full([size], math.log(positive("width", width))))
        self.arguments = {"region": region, "size": size, "trainable": trainable}

    def raw(self, z: Tensor) -> Tensor:
        distance = (z.unsqueeze(-2) - self.centres).square().sum(-1)
        return torch.exp(-0.5 * distance * torch.exp(-2 * self.log_widths))


class FourierFeatures(_Encoded):
    """Random Fourier features cos(w'z + b), with w normal of deviation `bandwidth`.

    Args:
        region: The box that sets the states' scales, in deviations from the set point.
        size: The number of features.
        bandwidth: In radians for each half-width of the region.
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
        generator, spread = stream(seed, "waves"), positive("bandwidth", bandwidth)
        frequencies = spread * normal(generator, self.coordinates.n_features, size)
        self.frequencies = nn.Parameter(frequencies.to(region.low))
        self.phases = nn.Parameter(math.pi * uniform(generator, size).to(region.low))
        self.arguments = {"region": region, "size": size, "trainable": trainable}

    def raw(self, z: Tensor) -> Tensor:
        return torch.cos(z @ self.frequencies + self.phases)


class _Orthogonal(Basis):
    """Products of orthogonal polynomials on the region, up to a total degree."""

    letter: str
    bounds: Tensor
    orders: Tensor

    def __init__(self, region: Region, degree: int) -> None:
        rows = monomials(region.n_states, degree, 1)
        names = [
            "*".join(f"{self.letter}{p}(x{i + 1})" for i, p in enumerate(r) if p) for r in rows
        ]
        super().__init__(region.n_states, names)
        self.degree = degree
        self.register_buffer("bounds", region.bounds)
        self.register_buffer("orders", torch.tensor(rows).T, persistent=False)
        self.arguments = {"region": region, "degree": degree}

    def successor(self, k: int, z: Tensor, current: Tensor, previous: Tensor) -> Tensor:
        raise NotImplementedError

    def raw(self, x: Tensor) -> Tensor:
        low, high = self.bounds.unbind(-1)
        z = (2 * x - low - high) / (high - low)
        values = [torch.ones_like(z), z]
        for k in range(1, self.degree):
            values.append(self.successor(k, z, values[-1], values[-2]))
        table, product = torch.stack(values, -1), values[0][..., :1]
        for i, orders in enumerate(self.orders.unbind(0)):
            product = product * table[..., i, orders]
        return product

    def forward(self, x: Tensor) -> Tensor:
        return self.raw(x) - self.raw(x.new_zeros(self.n_states))


class Chebyshev(_Orthogonal):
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


class Legendre(_Orthogonal):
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
