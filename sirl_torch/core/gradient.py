"""The paper's tuning law, equation (32): normalised gradient descent on the Bellman error."""

import copy
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.algebra import tiny
from sirl_torch._base.checks import positive
from sirl_torch._base.errors import InputError, choice
from sirl_torch.core.laws import Law, LawState, Measurement, as_rate, normaliser
from sirl_torch.core.tuning_flow import FORMS, TuningFlow
from sirl_torch.core.weights import ActorCritic

# The projection begins to act at this share of its radius, so that the flow stays continuous.
_PROJECTION_ONSET = 0.9


class Gradient(TuningFlow):
    """The paper's law, with `rate` its alpha, and the usual guards against drift of the weights.

        dW/dt = -rate delta E / m_s^2 - (sigma + e_modification |E| / m_s) W,
        m_s = 1 + delta' delta

    `form="sliding"` is the delay differential equation of the paper. "held" keeps delta and rho
    fixed over each window; without the guards that flow is solved exactly, and is stable at any
    rate. "auto" slides unless the networks are deep or there are several critics.

    Args:
        rate: A number, or a tensor that carries a gradient.
        form: "auto", "sliding" or "held".
        sigma: The leakage of sigma-modification, in 1/s. It biases the weights toward zero.
        e_modification: Leakage in proportion to the error, which vanishes at the solution.
        projection: A bound on the norm of W. The flow is unchanged within 90 % of it.

    Examples:
        >>> law = sirl.Gradient(rate=300, sigma=0.01, projection=10)
    """

    # These defaults serve a subclass whose constructor sets only the rate and the form.
    sigma = 0.0
    e_modification = 0.0
    projection: float | None = None

    def __init__(
        self,
        *,
        rate: Any = 1000.0,
        form: str = "auto",
        sigma: float = 0.0,
        e_modification: float = 0.0,
        projection: float | None = None,
    ) -> None:
        super().__init__()
        self.rate = as_rate(rate)
        self.form = choice("form", form, FORMS)
        self.sigma = positive("sigma", sigma, or_zero=True)
        self.e_modification = positive("e_modification", e_modification, or_zero=True)
        self.projection = None if projection is None else positive("projection", projection)

    @staticmethod
    def flow(rate: Tensor, error: Tensor, regressor: Tensor) -> Tensor:
        """Equation (32): dW/dt = -alpha delta E / (1 + delta'delta)^2."""
        m_s = normaliser(regressor)
        return regressor * (-rate * error / (m_s * m_s))

    def forward(self, t: Tensor, weights: Tensor, error: Tensor, regressor: Tensor) -> Tensor:
        """dW/dt with the guards."""
        velocity = self.flow(self.rate, error, regressor)
        if _is_on(self.sigma) or _is_on(self.e_modification):
            leakage = self.sigma + self.e_modification * error.abs() / normaliser(regressor)
            velocity = velocity - leakage * weights
        if self.projection is not None:
            velocity = _projected(velocity, weights, self.projection)
        return velocity

    def start(self, model: ActorCritic, weights: Tensor) -> LawState:
        if self.projection is not None and weights.norm(dim=-1).max() > self.projection:
            raise InputError(
                "law.projection", "is less than the norm of the first weights; raise it"
            )
        state = {}
        if self._has_other_forward:
            # Only a subclass's own flow can read the time, or have a state.
            state = super().start(model, weights)
        state["rate"] = self.rate.to(weights).expand(len(weights))
        return state

    def slides(self, model: ActorCritic) -> bool:
        if type(self).update is not Gradient.update:
            if self.form == "sliding":
                raise InputError("law.form", "sliding would never call your update; set it to auto")
            return False
        # Other networks need autograd at every instant to slide, which is far slower.
        slides_quickly = model.linear and model.n_critics == 1
        return self._may_slide() and (slides_quickly or self.form == "sliding")

    def velocity(
        self,
        rate: Tensor,
        t: Tensor,
        weights: Tensor,
        state: Tensor,
        error: Tensor,
        delta: Tensor,
        **readings: Any,
    ) -> Tensor:
        if self._is_plain:
            return self.flow(rate, error, delta)
        # `forward` reads self.rate, but each run of a batch has its own. So a copy gets that rate,
        # past nn.Module's setter, which would refuse a tensor in the place of a parameter.
        at_this_rate = copy.copy(self)
        object.__setattr__(at_this_rate, "rate", rate)
        return TuningFlow.velocity(at_this_rate, rate, t, weights, state, error, delta, **readings)

    def fastest_decay(
        self, weights: Tensor, rate: Tensor | None = None, model: ActorCritic | None = None
    ) -> float:
        if rate is None:
            rate = self.rate
        if self._is_plain:
            return Law.fastest_decay(self, weights, rate)
        return super().fastest_decay(weights, rate, model)

    def is_lipschitz(self, model: ActorCritic | None, weights: Tensor) -> bool:
        return not self._has_other_forward or super().is_lipschitz(model, weights)

    def update(
        self, model: ActorCritic, weights: Tensor, state: LawState, measured: Measurement
    ) -> tuple[Tensor, LawState]:
        """The held form. Without guards it is a linear equation, and is solved exactly."""
        if not self._is_plain:
            return super().update(model, weights, state, measured)
        delta = measured.regressor
        rate = state["rate"][:, None, None]
        # W moves along delta only, so over the window E decays by the factor exp(-exponent).
        velocity_at_unit_error = self.flow(rate, delta.new_ones(()), delta)
        exponent = -measured.duration * (delta * velocity_at_unit_error).sum(-1)
        exponent = exponent.clamp_min(tiny(exponent)).unsqueeze(-1)
        first_velocity = self.flow(rate, measured.error.unsqueeze(-1), delta)
        change = first_velocity * measured.duration * -torch.expm1(-exponent) / exponent
        return weights + change.mean(1), state

    @property
    def _has_other_forward(self) -> bool:
        return type(self).forward is not Gradient.forward

    @property
    def _is_plain(self) -> bool:
        """Whether the law is `flow` and nothing more."""
        has_guard = any(map(_is_on, (self.sigma, self.e_modification, self.projection)))
        return not (has_guard or self._has_other_forward)


def _is_on(guard: float | Tensor | None) -> bool:
    """A guard that differs within a batch is a tensor, which a compiled step cannot branch on."""
    return isinstance(guard, Tensor) or bool(guard)


def _projected(velocity: Tensor, weights: Tensor, radius: float) -> Tensor:
    """dW/dt less its outward part, of which more is taken the nearer W is to the radius."""
    squared_norm = (weights * weights).sum(-1, keepdim=True)
    # This share is 0 at the onset and 1 at the radius. Beyond that, it pushes W back in.
    share = (squared_norm / radius**2 - _PROJECTION_ONSET**2) / (1 - _PROJECTION_ONSET**2)
    outward = (weights * velocity).sum(-1, keepdim=True).clamp_min(0)
    outward = outward / squared_norm.clamp_min(tiny(squared_norm))
    return velocity - share.clamp(0, 2) * outward * weights
