"""The paper's method, synchronous integral Q-learning, in the paper's own terms.

The paper is Guo and Zhao, "Online Adaptive Optimal Control Algorithm Based on Synchronous Integral
Reinforcement Learning With Explorations". Numbers in brackets are its equations. Read in this
order:

    plant         dx/dt = f(x) + g(x) u, (1)
    cost          r(x, u) = S(x) + u'Ru, (2)
    region        the set of states, Omega
    task          those three together
    bases         the activation functions phi_c and phi_a, (21) and (23)
    networks      the critic (28) and the actor (29)
    weights       both networks as one vector W
    windows       samples of the interval [t - T, t]
    equation      the Bellman error E of a window, (20) and (30)
    regressor     E and its gradient delta on stored windows, (26)
    exploration   the signal e, (17)
    integration   the torchdiffeq method
    channels      the integrals of E and delta, which run with the plant, (24) and (25)
    closed_loop   plant, actor and those integrals as one module
    laws          what a tuning law is
    tuning_flow   a law as a differential equation for W
    gradient      the paper's tuning law, (32)
    loop          the closed loop and the law, integrated together

In shapes, n counts the states, m the inputs, N the weights and K the samples of a window. Three
dots stand for any leading axes. `examples/core_only.py` runs the paper's Case 1 with these names.

The files also hold these additions to the paper. Skip them on a first read:

    a discount       gamma V in the Bellman equation. The paper has gamma = 0.
    input limits     `constrain`, and the actor's output nu beside the policy mu
    other costs      cross terms, and a `curvature` in u that is not R, as in a zero-sum game
    other networks   `Residual`, `Channels` and `ModuleChannels`. The paper's networks need only
                     `LinearResidual` and `BasisChannels`.
    several critics  one for each player of a nonzero-sum game. The paper has `n_critics` = 1.
    batches          leading axes for runs and plants, which `sirl_torch.learn_batch` fills
    the held form    a law's `update`, once in each window. The paper's law slides. `held`
                     gives any flow that form.
    further inputs   `readings` and `history_stack`, for laws that read more than E and delta
    guards           leakage and projection in `Gradient`, which are off by default
"""

from sirl_torch.core.bases import Basis, Formulas, Polynomial
from sirl_torch.core.closed_loop import ClosedLoop
from sirl_torch.core.cost import Cost, QuadraticCost
from sirl_torch.core.equation import Advantage, BellmanEquation, QuadraticAdvantage
from sirl_torch.core.exploration import Exploration, Sinusoids
from sirl_torch.core.gradient import Gradient
from sirl_torch.core.integration import Solver
from sirl_torch.core.laws import Law, Measurement
from sirl_torch.core.loop import LearningSystem, Record, run
from sirl_torch.core.networks import Actor, Critic
from sirl_torch.core.plant import BlackBoxPlant, LinearPlant, Plant
from sirl_torch.core.region import Region
from sirl_torch.core.task import Task
from sirl_torch.core.tuning_flow import TuningFlow
from sirl_torch.core.weights import ActorCritic
from sirl_torch.core.windows import Windows

__all__ = [
    "Actor",
    "ActorCritic",
    "Advantage",
    "Basis",
    "BellmanEquation",
    "BlackBoxPlant",
    "ClosedLoop",
    "Cost",
    "Critic",
    "Exploration",
    "Formulas",
    "Gradient",
    "Law",
    "LearningSystem",
    "LinearPlant",
    "Measurement",
    "Plant",
    "Polynomial",
    "QuadraticAdvantage",
    "QuadraticCost",
    "Record",
    "Region",
    "Sinusoids",
    "Solver",
    "Task",
    "TuningFlow",
    "Windows",
    "run",
]
