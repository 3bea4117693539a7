"""What does not combine, and why. The manual's table is tested against this one."""

import itertools
from collections.abc import Collection, Sequence
from typing import NamedTuple

from sirl_torch._base.errors import InputError

# Each feature of a request: the key that an error names, and the feature in words.
FEATURES = {
    "attenuation": ("problem.attenuation", "a zero-sum game"),
    "auto": ("problem.attenuation", "attenuation=auto"),
    "players": ("problem.players", "several players"),
    "state_limits": ("problem.state_limits", "state limits"),
    "rate_limits": ("problem.rate_limits", "rate limits"),
    "plant": ("problem.plant", "a plant that is not affine in its input"),
    "cost": ("problem.cost", "a cost that is not quadratic in the input"),
    "cross term": ("problem.N", "a cross term"),
    "track": ("problem.track", "integral action"),
    "period": ("period", "a period"),
    "no period": ("period", "a simulator with no period"),
    "log": ("data", "a log"),
    "outputs": ("data.outputs", "a log of outputs"),
    "collected": ("data", "data from collect"),
    "disturbances": ("data.disturbances", "logged disturbances"),
    "ode": ("model", "a fitted ODE"),
    "online": ("law", "online learning"),
    "compared law": ("law", "a compared law"),
    "live": ("law", "the live learner"),
    "environment": ("gymnasium.id", "learning in an environment"),
    "assess": ("problem", "assess"),
    "assess on a log": ("data", "assess on a log"),
    "policy iteration": ("method", "policy iteration"),
    "value iteration": ("method", "method=value_iteration"),
}
_GAMES, _NOT_AFFINE = ("attenuation", "players"), ("plant", "cost")
_NO_SIMULATOR = "log", "live", "environment"
_COMPARED = "compared law", "policy iteration", "value iteration"
_NOT_FIT = "online", "live", "environment", "policy iteration", "value iteration"
_USE_FIT = "use fit, on the plant's simulator"


class Refusal(NamedTuple):
    """None of `features` goes with any of `others`."""

    features: Sequence[str]
    others: Sequence[str]
    reason: str


REFUSALS = [
    Refusal(
        _NOT_AFFINE,
        _GAMES,
        "trials can search for a best input, but not for an equilibrium; choose one",
    ),
    Refusal(
        ["players"],
        ["attenuation"],
        "each player would have a worst disturbance of its own; choose one",
    ),
    Refusal(
        ["state_limits"],
        ["players"],
        "a filter that all share would tie each player's choices to the others'; choose one",
    ),
    Refusal(
        ["state_limits"],
        _NOT_AFFINE,
        "the filter projects the input, which finds the best safe one only if the plant is affine "
        "and the cost quadratic; choose one",
    ),
    Refusal(
        _NOT_AFFINE,
        [*_NO_SIMULATOR, "collected", "online", "policy iteration"],
        f"the best input is found by trials that restart from the same state; {_USE_FIT}",
    ),
    Refusal(_GAMES, _NO_SIMULATOR, f"the verdict must try each side's best reply; {_USE_FIT}"),
    Refusal(
        ["state_limits"],
        [*_NO_SIMULATOR, "collected"],
        f"the filter is designed and tested by trials on the plant; {_USE_FIT}",
    ),
    Refusal(
        [*_GAMES, "state_limits"],
        _COMPARED,
        "it was published for the paper's problem alone; use fit or law=replay",
    ),
    Refusal(
        ["track", "auto", "rate_limits"],
        _NOT_FIT,
        "it is designed after a whole fit; use method=fit",
    ),
    Refusal(
        ["no period"],
        ["track", "rate_limits"],
        "the controller's memory is updated once a period; give its seconds",
    ),
    Refusal(
        ["rate_limits"],
        [*_GAMES, "state_limits"],
        "their promises need any input to be had at once; make the input a state, and "
        "limit its rate as an input",
    ),
    Refusal(
        ["rate_limits"], ["log"], f"the gain is chosen by rollouts under the limit; {_USE_FIT}"
    ),
    Refusal(
        ["period"],
        ["collected"],
        "each window must be one period of held input; let fit collect the data",
    ),
    Refusal(["auto"], ["assess"], "networks solve the game at one level; give that number"),
    Refusal(
        ["outputs", "period"],
        ["assess on a log"],
        "a log tests networks by the residual in continuous time, on the whole state; use fit",
    ),
    Refusal(
        ["ode"],
        ["outputs", "disturbances", "collected", *_GAMES, *_NOT_AFFINE, "track", "rate_limits"],
        "it is fitted to, and tried with, the whole state and one affine input; leave model out",
    ),
    Refusal(["cross term"], ["outputs"], "it weighs states that are not logged; leave it out"),
]


def refusal_of(features: Collection[str]) -> InputError | None:
    for refusal in REFUSALS:
        for one, other in itertools.product(refusal.features, refusal.others):
            if one in features and other in features:
                (key, text), (_, other_text) = FEATURES[one], FEATURES[other]
                return InputError(key, f"{text} does not go with {other_text}: {refusal.reason}")
    return None


def refuse_unless_possible(features: Collection[str]) -> None:
    if (error := refusal_of(features)) is not None:
        raise error
