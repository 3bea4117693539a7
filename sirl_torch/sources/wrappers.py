"""The wrappers around a Gymnasium environment, and what each does to actions and observations."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sirl_torch._base.errors import InputError, require

# This stands for `gymnasium.Env`, which cannot be named here, since that package is optional.
GymnasiumEnv = Any

# These wrappers of Gymnasium's pass each action and each observation on as it is.
_TRANSPARENT = {
    "Autoreset",
    "HumanRendering",
    "NormalizeReward",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
    "RepeatAction",
    "TimeLimit",
}


class Wrappers:
    """What lies between the library and the innermost environment.

    A wrapper that may change actions or observations is part of the plant, and is named in `notes`.

    Attributes:
        change_actions: Whether an action may reach the plant changed or late, apart from clipping.
        change_observations: Whether an observation may differ from the innermost one.
        notes: What the result should tell of them.
    """

    def __init__(self, environment: GymnasiumEnv) -> None:
        *wrappers, _ = _layers(environment)
        self.change_actions = any(map(_may_change_actions, wrappers))
        self.change_observations = any(map(_may_change_observations, wrappers))

        self.notes = []
        if any(_built_in_name(wrapper) == "ClipAction" for wrapper in wrappers):
            bounds = action_bounds(environment).tolist()
            self.notes.append(f"Actions were kept within {bounds}, to which ClipAction clips them.")
        names = [
            type(wrapper).__name__
            for wrapper in wrappers
            if _may_change_actions(wrapper) or _may_change_observations(wrapper)
        ]
        if names:
            self.notes.append(
                f"The controller was learned through {', '.join(names)}, which may change actions "
                "or observations. Run it through the same."
            )


def refuse_unlearnable_wrappers(environment: GymnasiumEnv) -> None:
    """Refuse wrappers behind which observation and action do not follow one fixed ODE."""
    *wrappers, _ = _layers(environment)
    for wrapper in wrappers:
        objection = _objection_to(wrapper)
        if objection is not None:
            raise InputError("gymnasium.id", f"its wrapper {type(wrapper).__name__} {objection}")


def action_bounds(environment: GymnasiumEnv) -> np.ndarray:
    """The bounds of each action, (m, 2). `ClipAction` states none, so they are read beneath it."""
    space = environment.action_space
    low, high = space.low, space.high
    *wrappers, _ = _layers(environment)
    for wrapper in wrappers:
        inner_space = wrapper.env.action_space
        if _built_in_name(wrapper) == "ClipAction":
            low = np.maximum(low, inner_space.low)
            high = np.minimum(high, inner_space.high)
        elif _has_method(wrapper, "action") or wrapper.action_space != inner_space:
            # Further in, actions are in other units.
            break
    return np.stack([low, high], -1)


def layer_with_time_step(environment: GymnasiumEnv) -> tuple[GymnasiumEnv, float]:
    """The outermost layer of wrappers that states its time step, and that step."""
    for layer in _layers(environment):
        # Gymnasium's own cart-poles call it tau. Elsewhere, tau may well be a time constant.
        modules = [base.__module__ for base in type(layer).__mro__]
        is_built_in = any(module.startswith("gymnasium.envs.") for module in modules)
        names = ("dt", "tau") if is_built_in else ("dt",)
        for name in names:
            step = getattr(layer, name, None)
            if step is not None:
                return layer, step
    raise InputError("gymnasium.time_step", "the environment has no dt; give its seconds")


def _layers(environment: GymnasiumEnv) -> Iterator[GymnasiumEnv]:
    """Each wrapper from the outside in, and then the environment itself."""
    gymnasium = require("gymnasium", "gymnasium")
    layer = environment
    while isinstance(layer, gymnasium.Wrapper):
        yield layer
        layer = layer.env
    yield layer


def _objection_to(wrapper: GymnasiumEnv) -> str | None:
    names = {base.__name__ for base in type(wrapper).__mro__}
    if "NormalizeObservation" in names and wrapper.update_running_mean:
        return "keeps changing its scale; remove it, or set its update_running_mean to False"
    if "DelayObservation" in names and wrapper.delay > 0:
        return "gives a past state, and the controller needs the present one; remove it"
    if "StickyAction" in names and wrapper.repeat_action_probability > 0:
        return "drops actions at random, and may drop the one that stops the rig; remove it"
    if names & {"FrameStackObservation", "MaxAndSkipObservation"}:
        return "mixes readings of several times, and the present state is needed; remove it"
    return None


def _may_change_actions(wrapper: GymnasiumEnv) -> bool:
    name = _built_in_name(wrapper)
    if name in _TRANSPARENT or name == "ClipAction":
        return False
    return _has_method(wrapper, "action") or _has_unknown_step(wrapper)


def _may_change_observations(wrapper: GymnasiumEnv) -> bool:
    if _built_in_name(wrapper) in _TRANSPARENT:
        return False
    return _has_method(wrapper, "observation") or _has_unknown_step(wrapper)


def _has_unknown_step(wrapper: GymnasiumEnv) -> bool:
    """Whether its `step` is not one of those that Gymnasium's base classes have."""
    return type(wrapper).step.__module__ != "gymnasium.core"


def _has_method(wrapper: GymnasiumEnv, method: str) -> bool:
    """Whether it has the method by which an `ActionWrapper` or an `ObservationWrapper` works."""
    return callable(getattr(type(wrapper), method, None))


def _built_in_name(wrapper: GymnasiumEnv) -> str | None:
    """The name of its class, if that is one of Gymnasium's own."""
    is_built_in = type(wrapper).__module__.startswith("gymnasium.")
    return type(wrapper).__name__ if is_built_in else None
