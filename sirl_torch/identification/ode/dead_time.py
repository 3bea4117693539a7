"""How late the inputs of measured steps act.

Each state's dx/dt is regressed on functions of the state, and on the inputs of d steps before. The
dead time is the d with the greatest likelihood. Between whole steps the inputs are interpolated.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.algebra import as_array, least_squares, orthonormal, rms, tiny
from sirl_torch.identification.ode.collocation import Field, Steps, Whitening
from sirl_torch.nn.bases import small_polynomial

# Dead times are tried in these parts of a step.
_PARTS_OF_A_STEP = 4
# These bound the work: the steps that are used, an input's lags, and the lags of all inputs.
_MOST_STEPS = 4000
_MOST_LAGS = 100
_MOST_LAGGED_INPUTS = 160
# The polynomial that takes up the plant's curvature has at most this many terms. Each of its terms
# and each lagged input needs so many steps.
_MOST_TERMS = 30
_STEPS_PER_TERM = 10
# An error below this share of the usual dx/dt counts as none.
_NEGLIGIBLE_ERROR = 1e-3
# The deviance is -2 log(likelihood). A dead time is shown if it lowers that by five standard
# deviations, squared. It must also lower it by so much for each step, since a model's misfit does
# not average out as noise does.
_SHOWN = 25.0
_SHOWN_PER_STEP = 0.01
# A dead time is ruled out if it raises the deviance by three standard deviations, squared.
_RULED_OUT = 9.0
# This ridge on columns of unit length keeps equal columns from making the regression singular.
_RIDGE = 1e-10


class DeadTime(NamedTuple):
    """For each input, the steps after which it acts. They need not be whole.

    Attributes:
        shown: (m,), the likeliest. It is zero unless the data clearly show one.
        longest: (m,), the longest that the data do not rule out.
    """

    shown: np.ndarray
    longest: np.ndarray


def measure_dead_time(
    steps: Steps, angles: tuple[int, ...], model: Field | None = None
) -> DeadTime:
    """The dead time of each input.

    Args:
        steps: With their inputs as they were logged.
        angles: The indices of the states that are angles.
        model: A fitted dx/dt. It tells how the motion and the inputs' effect vary with the state.
    """
    n_inputs = steps.inputs.shape[1]
    n_lags = _affordable_lags(steps)
    if n_lags == 0:
        return DeadTime(np.zeros(n_inputs), np.zeros(n_inputs))
    likelihood = _Likelihood(steps, angles, model, n_lags)
    candidates = np.arange(n_lags * _PARTS_OF_A_STEP + 1) / _PARTS_OF_A_STEP

    # The search begins at the best dead time that all inputs share, and then frees each in turn.
    shared = np.repeat(candidates[:, None], n_inputs, axis=1)
    likeliest = shared[likelihood.deviance(shared).argmin()].copy()
    shown = np.zeros(n_inputs)
    longest = np.zeros(n_inputs)
    least_gain = max(_SHOWN, _SHOWN_PER_STEP * likelihood.n_steps)
    for j in range(n_inputs):
        trials = np.tile(likeliest, (len(candidates), 1))
        trials[:, j] = candidates
        deviance = likelihood.deviance(trials)
        best = int(deviance.argmin())
        likeliest[j] = candidates[best]
        if deviance[0] - deviance[best] > least_gain:
            shown[j] = candidates[best]
        longest[j] = candidates[deviance <= deviance[best] + _RULED_OUT].max(initial=0.0)
    return DeadTime(shown, longest)


def with_inputs_delayed(steps: Steps, dead_time: np.ndarray) -> Steps:
    """The steps with the inputs that acted in them, where input j acts `dead_time[j]` steps late.

    Each episode loses its first steps, in which the acting input is not known.
    """
    if not dead_time.any():
        return steps
    columns = []
    for logged, delay in zip(steps.inputs.T, dead_time.tolist(), strict=True):
        whole = math.floor(delay)
        columns.append(torch.lerp(logged.roll(whole), logged.roll(whole + 1), delay - whole))
    is_known = _age(steps) >= math.ceil(dead_time.max())
    return steps._replace(inputs=torch.stack(columns, -1)).select(is_known)


def _age(steps: Steps) -> Tensor:
    """For each step, how many come before it in its episode: (N,)."""
    rows = torch.arange(steps.size, device=steps.first.device)
    return rows - (rows * steps.first).cummax(0).values


def _affordable_lags(steps: Steps) -> int:
    """The longest dead time to try. It leaves about three quarters of each episode in use."""
    n_inputs = steps.inputs.shape[1]
    by_episodes = int(_age(steps).median()) // 2
    by_steps = steps.size // (2 * _STEPS_PER_TERM * n_inputs)
    return min(_MOST_LAGS, _MOST_LAGGED_INPUTS // n_inputs, by_episodes, by_steps)


class _Likelihood:
    """The regressions of each state's dx/dt, for any dead times up to `n_lags` steps.

    All of them are made on the same steps. What the state explains is taken out once, and only the
    inner products of what is left are kept.
    """

    def __init__(
        self, steps: Steps, angles: tuple[int, ...], model: Field | None, n_lags: int
    ) -> None:
        is_used = _age(steps) >= n_lags
        is_used &= steps.fold(0, 1 + int(is_used.sum()) // (_MOST_STEPS + 1))
        rows = is_used.nonzero()
        lags = torch.arange(n_lags + 1, device=rows.device)
        # This is (N, m, lags). The inputs are centred, so that no offset passes for their effect.
        lagged = (steps.inputs - steps.inputs.mean(0))[rows - lags].mT.double()

        mean_input = steps.inputs.mean(0)
        steps = steps.select(is_used)
        x = steps.midpoints(None)
        of_state = _state_terms(x.double(), angles)
        gains = torch.ones_like(lagged[:, :, :1]).expand(-1, -1, x.shape[1])[..., None]
        if model is not None:
            drift, model_gains = _drift_and_gains(model, x, mean_input, steps.inputs.std(0))
            of_state = torch.cat([of_state, drift.double()], -1)
            gains = torch.cat([gains, model_gains.double()[..., None]], -1)

        steps = steps.double()
        all_terms = torch.cat([of_state, lagged.flatten(1)], -1)
        residuals = steps.rates - all_terms @ least_squares(all_terms, steps.rates)

        self.n_steps = steps.size
        self.n_lags = n_lags
        self.regressions = []
        for state, usual_rate in enumerate(steps.usual_rate.tolist()):
            negligible = _NEGLIGIBLE_ERROR * usual_rate
            whiten = Whitening.of(steps, residuals[:, state], negligible)
            of_inputs = gains[:, :, state, :, None] * lagged[:, :, None]
            target = steps.rates[:, [state]]
            floor = steps.size * float(negligible * whiten.weights.max()) ** 2
            self.regressions.append(_Regression.of(whiten, of_state, of_inputs, target, floor))

    def deviance(self, dead_times: np.ndarray) -> np.ndarray:
        """-2 log(likelihood) but for a constant, (K,), of K sets of dead times, (K, m)."""
        distance = np.abs(dead_times[..., None] - np.arange(self.n_lags + 1))
        interpolation = (1 - distance).clip(0)
        errors = [regression.squared_error(interpolation) for regression in self.regressions]
        return self.n_steps * np.log(errors).sum(0)


class _Regression(NamedTuple):
    """One state's regression on the lagged inputs, each of which enters with g kinds of gain.

    Attributes:
        gram: (m, g, lags, m, g, lags), the inner products of the regressors.
        correlation: (m, g, lags), those with the target.
        total: The target's with itself.
        floor: The squared error that counts as none.
    """

    gram: np.ndarray
    correlation: np.ndarray
    total: float
    floor: float

    @classmethod
    def of(
        cls, whiten: Whitening, of_state: Tensor, of_inputs: Tensor, target: Tensor, floor: float
    ) -> "_Regression":
        """From terms of the state, (N, q), and of the inputs, (N, m, g, lags), for dx/dt."""
        shape = of_inputs.shape[1:]
        basis = orthonormal(whiten(of_state))
        columns = whiten(torch.cat([of_inputs.flatten(1), target], -1))
        columns = columns - basis @ (basis.T @ columns)
        products = as_array(columns.T @ columns)
        gram = products[:-1, :-1].reshape(*shape, *shape)
        return cls(gram, products[-1, :-1].reshape(shape), products[-1, -1], floor + tiny(target))

    def squared_error(self, interpolation: np.ndarray) -> np.ndarray:
        """What is left, (K,), when each input is a weighted sum of its lags, (K, m, lags)."""
        n_sets, n_inputs, _ = interpolation.shape
        n_terms = n_inputs * self.correlation.shape[1]
        correlation = np.einsum("kia,iga->kig", interpolation, self.correlation)
        correlation = correlation.reshape(n_sets, n_terms, 1)
        # This is (m, g, m, g, K, lags), with the first of each product's two lags summed out.
        half = interpolation.transpose(1, 0, 2)[:, None, None, None] @ np.moveaxis(self.gram, 2, 4)
        gram = np.einsum("igjhkb,kjb->kigjh", half, interpolation)
        gram = gram.reshape(n_sets, n_terms, n_terms)

        lengths = np.sqrt(np.einsum("kii->ki", gram).clip(0))[..., None]
        lengths = np.where(lengths > 0, lengths, 1.0)
        correlation = correlation / lengths
        gram = gram / lengths / lengths.transpose(0, 2, 1) + _RIDGE * np.eye(n_terms)
        explained = (correlation * np.linalg.solve(gram, correlation)).sum((1, 2))
        return (self.total - explained).clip(0) + self.floor


def _state_terms(x: Tensor, angles: tuple[int, ...]) -> Tensor:
    """A constant and a polynomial, in the states and in the sines and cosines of the angles."""
    others = [state for state in range(x.shape[1]) if state not in angles]
    turning = x[:, list(angles)]
    variables = torch.cat([x[:, others], turning.sin(), turning.cos()], -1)
    variables = variables - variables.mean(0)
    variables = variables / rms(variables, 0).clamp_min(tiny(x))
    most_terms = min(_MOST_TERMS, len(x) // (2 * _STEPS_PER_TERM))
    polynomial = small_polynomial(variables.shape[1], most_terms).to(x.device)
    return torch.cat([torch.ones_like(x[:, :1]), polynomial(variables)], -1)


def _drift_and_gains(model: Field, x: Tensor, u: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """dx/dt under the input u, (N, n), and its change for a `step` of each input, (N, m, n)."""
    drift = model(x, u.expand(len(x), -1))
    stepped = [model(x, (u + change).expand(len(x), -1)) for change in step.diag()]
    return drift, torch.stack(stepped, 1) - drift[:, None]
