"""A plant that is fitted to sampled steps, for a solver that needs to restart it anywhere."""

import math

import torch
from torch import Tensor

from sirl_torch._base.algebra import least_squares, rms, tiny
from sirl_torch._bellman.trajectories import Trajectories
from sirl_torch._networks.bases import Polynomial
from sirl_torch._networks.generic_bases import Periodic
from sirl_torch._problems.plants import Plant
from sirl_torch._problems.region import Region

_MOST_TERMS, _CLOSE = 300, 3e-3


class FittedPlant(Plant):
    """f and g are polynomials in the states, and in the sines and cosines of the angles.

    `misfit` is the median error of a held-out step's rate, relative to the rates' size.
    """

    def __init__(self, region: Region, data: Trajectories) -> None:
        super().__init__(region.n_states, data.inputs.shape[1])
        self.coordinates = Periodic(region)
        self.fit(data)

    def fit(self, data: Trajectories) -> None:
        """Of the lowest degree that a higher one does not clearly beat. `data` are deviations."""
        inside, steps = ~data.first[1:], data.times.diff().to(data.states)
        x = ((data.states[1:] + data.states[:-1]) / 2)[inside]
        u, rates = data.inputs[:-1][inside], (data.states.diff(dim=0) / steps[:, None])[inside]
        held, size = torch.arange(len(x)) // 10 % 5 == 2, rms(rates, 0).clamp_min(tiny(x))
        width, best, self.misfit = self.coordinates.n_features, 1, math.inf
        for degree in range(1, 6):
            terms = math.comb(width + degree, degree) * (1 + self.n_inputs)
            if degree > 1 and (terms > min(_MOST_TERMS, len(x) / 8) or self.misfit < _CLOSE):
                break
            self._solve(degree, x[~held], u[~held], rates[~held])
            errors = (self(x[held], u[held]) - rates[held]).abs() / size
            if (misfit := float(errors.amax(-1).median())) < 0.7 * self.misfit:
                best, self.misfit = degree, misfit
        self._solve(best, x, u, rates)

    def _solve(self, degree: int, x: Tensor, u: Tensor, rates: Tensor) -> None:
        """Reweighted, so that the steps that meet a stop or a limit count little."""
        width = self.coordinates.n_features
        self.terms, self.shared = (
            Polynomial(width, degree),
            math.comb(width + degree - 1, width) - 1,
        )
        features, size = self._features(x, u), rms(rates, 0).clamp_min(tiny(x))
        weights = torch.ones_like(x[:, :1])
        for _ in range(5):
            self.weights = least_squares(weights * features, weights * rates, cutoff=1e-6)
            errors = ((features @ self.weights - rates) / size).norm(dim=-1, keepdim=True)
            weights = 1 / (errors / (5 * errors.median() + 1e-9)).clamp_min(1)

    def _features(self, x: Tensor, u: Tensor) -> Tensor:
        z = self.coordinates(x)
        # Beyond its data, only the linear terms go on growing.
        terms = torch.cat([z, self.terms(z.clamp(-2, 2))[..., z.shape[-1] :]], -1)
        gains = terms[..., : self.shared, None] * u.unsqueeze(-2)
        return torch.cat([terms, u.expand(*x.shape[:-1], -1), gains.flatten(-2)], -1)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self._features(x, u) @ self.weights
