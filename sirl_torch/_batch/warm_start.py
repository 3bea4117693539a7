"""A start for MLPs from the LQR of a fitted linear model, where continuation loses the root."""

import torch
from torch import Tensor

from sirl_torch._bellman.model import Model
from sirl_torch._bellman.windows import Windows
from sirl_torch._identification.linear_model import fit_linear_model
from sirl_torch._networks.deep import MLPActor, MLPCritic


def lqr_start(model: Model, windows: Windows) -> Tensor | None:
    """Weights whose linear paths hold that LQR, if the networks are MLPs and there is one."""
    problem, n = model.problem, model.problem.n_states
    critic, actor = model.networks(model.weights())
    if not (isinstance(critic, MLPCritic) and isinstance(actor, MLPActor)):
        return None
    if problem.region.angles or critic.weights.shape[1] < n:
        return None
    design = fit_linear_model(windows, local=False).lqr(problem)
    if design is None:
        return None
    P, K = design
    size = critic.basis.coordinates.scale
    levels, axes = torch.linalg.eigh(P * size.outer(size) / critic.scale)
    critic.weights.data[:n, :n] = axes * levels.clamp_min(0).sqrt()
    actor.weights.data[:n] = -K.T * actor.basis.coordinates.scale[:, None] / actor.scale
    return Model(problem, critic, actor).weights().detach()
