"""The Bellman error of a noisy log as a loss, by instrumental variables.

Noise in the logged states enters both E and its gradient, so least squares is biased. An
*instrument* is a number for each window that follows the true state, but shares none of the
window's noise. Here the instruments are polynomials in the window's inputs and in the state one
sample before it. At the right weights, E is uncorrelated with every instrument z:

    sum over the windows k of z[k] E[k] = 0, but for noise.

So the loss is taken of these sums, in place of the errors. Statistics calls them moments.
"""

from dataclasses import replace

from torch import Tensor

from sirl_torch._base.algebra import orthonormal, tiny
from sirl_torch.algorithms.objective import Objective
from sirl_torch.nn.bases import small_polynomial
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.sources.log import LogWindows

# The instruments are polynomials of this many terms, for the critic and for the actor.
_CRITIC_TERMS = 30
_ACTOR_TERMS = 15
# Sums whose squares are within this many times their variance are taken for noise.
_NOISE_ALLOWANCE = 1.5


class InstrumentedLog:
    """Windows of a noisy log with their instruments, for any networks.

    Attributes:
        instruments: (q, n_windows), with orthonormal rows.
        objective: The loss of the q sums.
    """

    def __init__(self, networks: ProblemActorCritic, log_windows: LogWindows) -> None:
        task = networks.task
        windows = log_windows.windows
        device = windows.states.device
        critic_terms = small_polynomial(task.n_states, _CRITIC_TERMS).to(device)
        actor_terms = small_polynomial(task.n_states, _ACTOR_TERMS).to(device)
        self.instruments = orthonormal(log_windows.instruments(critic_terms, actor_terms)).T
        self._stretch_of_window = log_windows.stretch

        # All windows are divided by the mean cost, since each one's own cost holds its noise.
        mean_cost = windows.integrate(task.cost.size(windows.states, windows.inputs)).mean()
        windows = windows.weighted(1 / mean_cost.clamp_min(tiny(mean_cost)).expand(windows.size))
        self._by_window = Objective(networks, windows)
        self.objective = replace(self._by_window, instruments=self.instruments / windows.size**0.5)

    def leaves_only_noise(self, weights: Tensor) -> bool:
        """Whether the sums at these weights are no larger than noise would make them.

        The log is divided into a few dozen *stretches* of time, whose noise is nearly independent.
        The scatter of their partial sums gives the variance of the whole sums.
        """
        terms = (self.instruments * self._by_window.error(weights)).T
        n_stretches = int(self._stretch_of_window.max()) + 1
        partial_sums = terms.new_zeros(n_stretches, len(self.instruments))
        partial_sums = partial_sums.index_add(0, self._stretch_of_window, terms)
        allowed = _NOISE_ALLOWANCE * n_stretches * partial_sums.var(0).sum()
        return bool(partial_sums.sum(0).square().sum() <= allowed)
