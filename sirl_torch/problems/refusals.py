"""What does not combine, and why. The manual's table is tested against this one."""

from collections.abc import Collection, Sequence
from enum import Enum
from typing import NamedTuple

from sirl_torch._base.errors import InputError


class Feature(Enum):
    """Something that a request holds or asks for: the key that errors name, and its words."""

    # These are features of the problem.
    ZERO_SUM = "problem.attenuation", "a zero-sum game"
    LEAST_ATTENUATION = "problem.attenuation", "attenuation=auto"
    PLAYERS = "problem.players", "several players"
    STATE_LIMITS = "problem.state_limits", "state limits"
    RATE_LIMITS = "problem.rate_limits", "rate limits"
    NON_AFFINE_PLANT = "problem.plant", "a plant that is not affine in its input"
    NON_QUADRATIC_COST = "problem.cost", "a cost that is not quadratic in the input"
    CROSS_TERM = "problem.N", "a cross term"
    TRACKING = "problem.track", "integral action"
    EXOGENOUS = "problem.exogenous", "exogenous states"
    OWN_ADVANTAGE = "problem.advantage", "an advantage of your own"
    OWN_STAGES = "problem.stages", "stages of your own"
    STAGES_WITH_MEMORY = "problem.stages", "a stage with memory"
    # These say whether a fit's controller holds its input.
    PERIOD = "period", "a period"
    NO_PERIOD = "period", "a simulator with no period"
    # These say where the trajectories come from.
    LOG = "data", "a log"
    OUTPUTS = "data.outputs", "a log of outputs"
    COLLECTED = "data", "data from collect"
    LOGGED_DISTURBANCES = "data.disturbances", "logged disturbances"
    FITTED_ODE = "model", "a fitted ODE"
    # These say what is to be done.
    ONLINE = "law", "online learning"
    COMPARED_LAW = "law", "a compared law"
    LIVE = "law", "the live learner"
    ENVIRONMENT = "gymnasium.id", "learning in an environment"
    ASSESS = "problem", "assess"
    ASSESS_ON_LOG = "data", "assess on a log"
    POLICY_ITERATION = "method", "policy iteration"
    VALUE_ITERATION = "method", "method=value_iteration"

    def __init__(self, key: str, words: str) -> None:
        self.key = key
        self.words = words


class Refusal(NamedTuple):
    """None of `features` goes with any of `others`. The reason ends in what to do instead.

    The error begins with `opening`, filled in with the words of the two features that met.
    """

    features: Sequence[Feature]
    others: Sequence[Feature]
    reason: str
    opening: str = "{one} does not go with {other}"


_GAMES = (Feature.ZERO_SUM, Feature.PLAYERS)
_NOT_AFFINE = (Feature.NON_AFFINE_PLANT, Feature.NON_QUADRATIC_COST)
_NO_SIMULATOR = (Feature.LOG, Feature.LIVE, Feature.ENVIRONMENT)
_CLASSICAL = (Feature.POLICY_ITERATION, Feature.VALUE_ITERATION)
_COMPARED = (Feature.COMPARED_LAW, *_CLASSICAL)
_NOT_FIT = (Feature.ONLINE, Feature.LIVE, Feature.ENVIRONMENT, *_CLASSICAL)
_USE_FIT = "use fit, on the plant's simulator"
_GIVE_PERIOD = "give fit(period=...) or assess(period=...), in seconds"

REFUSALS = [
    Refusal(
        _NOT_AFFINE,
        _GAMES,
        "trials can search for a best input, but not for an equilibrium; choose one",
    ),
    Refusal(
        [Feature.PLAYERS],
        [Feature.ZERO_SUM],
        "each player would have a worst disturbance of its own; choose one",
    ),
    Refusal(
        [Feature.STATE_LIMITS],
        [Feature.PLAYERS],
        "a filter that all share would tie each player's choices to the others'; choose one",
    ),
    Refusal(
        [Feature.STATE_LIMITS],
        _NOT_AFFINE,
        "the filter projects the input, which finds the best safe one only if the plant is affine "
        "and the cost quadratic; choose one",
    ),
    Refusal(
        _NOT_AFFINE,
        [*_NO_SIMULATOR, Feature.COLLECTED, Feature.ONLINE, Feature.POLICY_ITERATION],
        f"the best input is found by trials that restart from the same state; {_USE_FIT}",
    ),
    Refusal(_GAMES, _NO_SIMULATOR, f"the verdict must try each side's best reply; {_USE_FIT}"),
    Refusal(
        [Feature.STATE_LIMITS],
        [*_NO_SIMULATOR, Feature.COLLECTED],
        f"the filter is designed and tested by trials on the plant; {_USE_FIT}",
    ),
    Refusal(
        [
            *_GAMES,
            Feature.STATE_LIMITS,
            Feature.OWN_ADVANTAGE,
            Feature.OWN_STAGES,
            Feature.EXOGENOUS,
        ],
        _COMPARED,
        "it was published for the paper's problem alone; use fit or law=replay",
    ),
    Refusal(
        [Feature.TRACKING, Feature.LEAST_ATTENUATION, Feature.RATE_LIMITS],
        _NOT_FIT,
        "it is designed after a whole fit; use method=fit",
    ),
    Refusal(
        [Feature.NO_PERIOD],
        [Feature.TRACKING, Feature.STAGES_WITH_MEMORY],
        _GIVE_PERIOD,
        opening="{other} needs a period",
    ),
    Refusal(
        [Feature.NO_PERIOD],
        [Feature.RATE_LIMITS],
        f"they bound the change from one step to the next; {_GIVE_PERIOD}",
        opening="{other} need a period",
    ),
    Refusal(
        [Feature.RATE_LIMITS],
        [*_GAMES, Feature.STATE_LIMITS],
        "their promises need any input to be had at once; make the input a state, and "
        "limit its rate as an input",
    ),
    Refusal(
        [Feature.RATE_LIMITS],
        [Feature.LOG],
        f"the gain is chosen by rollouts under the limit; {_USE_FIT}",
    ),
    Refusal(
        [Feature.PERIOD],
        [Feature.COLLECTED],
        "each window must be one period of held input; let fit collect the data",
    ),
    Refusal(
        [Feature.LEAST_ATTENUATION],
        [Feature.ASSESS],
        "networks solve the game at one level; give that number",
    ),
    Refusal(
        [Feature.OUTPUTS, Feature.PERIOD],
        [Feature.ASSESS_ON_LOG],
        "a log tests networks by the residual in continuous time, on the whole state; use fit",
    ),
    Refusal(
        [Feature.FITTED_ODE],
        [
            Feature.OUTPUTS,
            Feature.LOGGED_DISTURBANCES,
            Feature.COLLECTED,
            *_GAMES,
            *_NOT_AFFINE,
            Feature.TRACKING,
            Feature.RATE_LIMITS,
        ],
        "it is fitted to, and tried with, the whole state and one affine input; leave model out",
    ),
    Refusal(
        [Feature.CROSS_TERM],
        [Feature.OUTPUTS],
        "it weighs states that are not logged; leave it out",
    ),
    Refusal(
        [Feature.OWN_ADVANTAGE],
        [*_GAMES, Feature.STATE_LIMITS, Feature.RATE_LIMITS],
        "each of these changes the Hamiltonian in a way that your advantage does not know of; "
        "choose one",
    ),
    Refusal(
        [Feature.OWN_STAGES],
        [*_GAMES, *_NOT_AFFINE],
        "their trials must set each input exactly, which a stage would change; choose one",
    ),
    Refusal(
        [Feature.OWN_ADVANTAGE, Feature.OWN_STAGES],
        [Feature.LOG, Feature.ENVIRONMENT, Feature.FITTED_ODE],
        f"the verdict can test your code only by trials on the plant itself; {_USE_FIT}, with no "
        "model",
    ),
    Refusal(
        [Feature.EXOGENOUS],
        [*_NO_SIMULATOR, Feature.FITTED_ODE],
        "only trials on the plant itself show that nothing moves them, and that the other states "
        f"settle; {_USE_FIT}, with no model",
    ),
    Refusal(
        [Feature.EXOGENOUS],
        [Feature.ZERO_SUM, Feature.STATE_LIMITS, Feature.RATE_LIMITS, Feature.TRACKING],
        "each of these is designed or tested on a loop whose states all come to rest; choose one",
    ),
]


def refusal_of(features: Collection[Feature]) -> InputError | None:
    """The error of the first row that two of these features meet, or None."""
    for refusal in REFUSALS:
        ones = [feature for feature in refusal.features if feature in features]
        others = [feature for feature in refusal.others if feature in features]
        if ones and others:
            opening = refusal.opening.format(one=ones[0].words, other=others[0].words)
            return InputError(ones[0].key, f"{opening}: {refusal.reason}")
    return None
