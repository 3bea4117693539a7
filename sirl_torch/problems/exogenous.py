"""Exogenous states: those that move by themselves, such as the generator of a reference.

With w for them and z for the others, the plant is

    dz/dt = f(z, w, u),    dw/dt = s(w).

Tracking is regulation of the joined state under a discount (Modares and Lewis, 2014), so the
Bellman equation is the usual one. But w need not come to rest, and the verdict asks stability of z
alone. That is sound only if w really is exogenous, which the trials here test.
"""

import torch
from torch import Tensor

from sirl_torch._base.algebra import as_array
from sirl_torch._base.checks import count
from sirl_torch._base.errors import InputError
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.control.linear.riccati import growth_rate
from sirl_torch.core.plant import Plant
from sirl_torch.problems.formulation import Formulation

# The plant is tried at this many states, under inputs up to each of these multiples of the natural
# ones. The large ones reach past a dead zone.
_TRIAL_STATES = 128
_INPUT_SIZES = (1.0, 10.0)
# A change in dw/dt of up to this many roundings of the plant's fastest motion is no influence.
_ROUNDINGS = 100


class Exosystem(Plant):
    """The exogenous states by themselves, dw/dt = s(w). The other states stand still.

    Args:
        centred: A problem or a task, in deviations from its set point.
    """

    def __init__(self, centred: Formulation) -> None:
        super().__init__(centred.n_states, centred.n_inputs)
        self.plant = centred.simulator()
        self.is_exogenous = centred.is_exogenous

    def drift(self, x: Tensor) -> Tensor:
        no_input = x.new_zeros(*x.shape[:-1], self.n_inputs)
        derivative = self.plant(torch.where(self.is_exogenous, x, 0.0), no_input)
        return torch.where(self.is_exogenous, derivative, 0.0)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self.drift(x)

    def slope(self, steps: Tensor) -> Tensor:
        """The matrix, (n, n), of central differences over these steps in each state, (n,)."""
        axes = steps.diag()
        return (self.drift(axes) - self.drift(-axes)).T / (2 * steps)


def checked_exogenous(exogenous: object, n_states: int) -> tuple[int, ...]:
    """The numbers of the exogenous states, in order."""
    if exogenous is None:
        return ()
    how = f"give a list of different states, counted from 0 to {n_states - 1}"
    if not isinstance(exogenous, list | tuple | range):
        raise InputError("exogenous", f"got {exogenous!r}; {how}")
    states = sorted(count("exogenous", i, least=0) for i in exogenous)
    if len(set(states)) < len(states) or any(i >= n_states for i in states):
        raise InputError("exogenous", f"got {exogenous!r}; {how}")
    if len(states) == n_states:
        raise InputError("exogenous", "holds every state; leave out those that the inputs move")
    return tuple(states)


@torch.no_grad()
def check_exogenous(centred: Formulation, names: tuple[str, ...], discount: float) -> None:
    """Raise `InputError` unless the exogenous states move by themselves, at a finite cost.

    Args:
        centred: A problem in deviations from its set point.
        names: Of all states.
        discount: In 1/s.
    """
    if discount == 0:
        raise InputError(
            "discount",
            "is 0, and exogenous states need not come to rest, so the cost may have no end; give "
            "a discount well below the rate at which the loop should settle",
        )
    if centred.plant is None or centred.dtype_and_device.is_meta:
        # There is nothing to try.
        return

    generator = stream(0, "exogenous")
    region = centred.region
    x = torch.cat([region.sample(_TRIAL_STATES, generator), region.edge(_TRIAL_STATES, generator)])
    directions = uniform(generator, len(x), centred.n_inputs).to(x)
    for size in _INPUT_SIZES:
        u = centred.clip(size * centred.natural_input() * directions)
        if influence := influence_on_exogenous(centred, names, x, u):
            raise InputError(
                "exogenous",
                f"{influence}; list only states that move by themselves, counted from 0",
            )

    growth = growth_of_exogenous(centred)
    # The cost is of second order near the set point, so it grows twice as fast as the states do.
    if not 2 * growth < discount * (1 - torch.finfo(x.dtype).eps ** 0.4):
        raise InputError(
            "discount",
            f"is {discount:.3g}, and the exogenous states grow at {growth:.3g} per second from the "
            f"set point, which is faster than it allows; give a discount above {2 * growth:.3g}",
        )


def influence_on_exogenous(
    centred: Formulation, names: tuple[str, ...], x: Tensor, u: Tensor
) -> str | None:
    """In words, what moves an exogenous state at the states x and inputs u; or None if nothing."""
    plant = centred.simulator()
    scale = centred.region.scale
    driven = plant(x, u) / scale
    undriven = plant(x, torch.zeros_like(u)) / scale
    alone = Exosystem(centred).drift(x) / scale
    fastest_motion = driven.abs().nan_to_num(nan=0.0, posinf=0.0).max()
    tolerance = _ROUNDINGS * torch.finfo(x.dtype).eps * fastest_motion

    changes = {"an input": driven - undriven, "a state that is not exogenous": undriven - alone}
    for cause, change in changes.items():
        is_moved = (change.abs() > tolerance).any(0)
        moved = [names[i] for i in centred.exogenous if is_moved[i]]
        if moved:
            return f"{cause} moves {' and '.join(moved)}"
    return None


def local_exosystem(centred: Formulation) -> Tensor:
    """The matrix S, (n, n), of dw/dt = S w near the set point. It is zero in the other states."""
    scale = centred.region.scale
    return Exosystem(centred).slope(torch.finfo(scale.dtype).eps ** 0.4 * scale)


def growth_of_exogenous(centred: Formulation) -> float:
    """The real part of the exosystem's rightmost pole, in 1/s, or 0 if that is more."""
    return growth_rate(as_array(local_exosystem(centred).nan_to_num()))
