"""The trim of a fitted ODE."""

import torch
from torch import Tensor

from sirl_torch._base.algebra import least_squares
from sirl_torch.identification.ode.collocation import Steps
from sirl_torch.identification.ode.identifier import SparseTerms


def resting_input(steps: Steps, angles: tuple[int, ...]) -> Tensor:
    """The input, (m,), under which a model of the steps moves least at the origin."""
    n_states = steps.before.shape[1]
    n_inputs = steps.inputs.shape[1]
    origin = steps.before.new_zeros(n_states + n_inputs)
    identifier = SparseTerms()
    thinned = steps.thinned(identifier.most_steps)
    model = identifier.ensemble_about(origin, thinned, angles, at_rest=False)[0]

    # The model is f(x) + g(x) u. So no input gives f(0), and each unit input a column of g(0).
    no_input = origin.new_zeros(1, n_inputs)
    unit_inputs = torch.eye(n_inputs).to(origin)
    rates = model(origin.new_zeros(1 + n_inputs, n_states), torch.cat([no_input, unit_inputs]))
    rates = rates / steps.usual_rate
    drift = rates[0]
    input_gain = (rates[1:] - drift).T
    return least_squares(input_gain, -drift).nan_to_num()
