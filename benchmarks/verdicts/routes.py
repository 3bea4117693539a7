"""Every route to a verdict, what may be drawn for it, and which run takes which.

Only pairs that the manual's table of refusals allows are listed.
"""

from collections.abc import Callable
from dataclasses import dataclass

from numpy.random import Generator

from verdicts import plants, verbs
from verdicts.cases import Case
from verdicts.plants import ANY, LINEAR, NONLINEAR, WELL_POSED, Family

# An entry that is listed twice is drawn twice as often.
_OF_INPUTS = ("none", "none", "input", "lopsided")
_OF_STATES = ("none", "input", "lopsided", "state", "state and input")
_EVERY_LIMIT = (*_OF_STATES, "none", "rate")
_MAY_HOLD = ("continuous", "continuous", "period")
_EVERY_TIMING = (*_MAY_HOLD, "track")

_SMOOTH = (*WELL_POSED, *NONLINEAR)
_OF_OUTPUTS = (*LINEAR, *[plants.hidden_lags, plants.partly_measured] * 4)

_LOGS = ("log of states", "log of outputs", "log, by an ODE", "assess on a log")
_RIGS = ("environment, nearby", "environment, by episodes", "live", "live, by episodes")


@dataclass(frozen=True)
class Route:
    """One way to a verdict.

    Attributes:
        source: Where its trajectories come from.
        variant: What sets it apart among the routes of that source.
        share: How many plants of each cycle it gets. The slow routes get one.
        coarse: Whether a sample lasts about as long as the plant's fastest motion.
        noisy: Whether there is always noise, which a comparison with LQG needs.
    """

    source: str
    variant: str
    call: Callable[[Case, Generator], verbs.Learned]
    share: int
    families: tuple[Family, ...] = ANY
    most_states: int = 3
    limits: tuple[str, ...] = _OF_INPUTS
    timings: tuple[str, ...] = ("continuous",)
    coarse: bool = False
    noisy: bool = False

    @property
    def name(self) -> str:
        return f"{self.source}: {self.variant}" if self.variant else self.source

    @property
    def is_rig(self) -> bool:
        return self.source in _RIGS

    @property
    def has_a_rate(self) -> bool:
        """Whether its tuning law has a rate, which has the units of the weights."""
        return self.source == "online" and self.variant != "replay"

    @property
    def is_measured(self) -> bool:
        """Whether the library sees samples alone, which may come with dead time."""
        return self.is_rig or self.source in _LOGS


# fmt: off
ROUTES = (
    Route("simulator", "exact", verbs.fit, 8,
          most_states=5, limits=_EVERY_LIMIT, timings=_EVERY_TIMING),
    Route("simulator", "weak excitation", verbs.fit_weakly_excited, 2, LINEAR, most_states=5),
    Route("simulator", "poor bases", verbs.fit_bases, 2, NONLINEAR,
          most_states=2, limits=_OF_STATES, timings=_MAY_HOLD),
    Route("simulator", "growth, bases", verbs.fit_basis_by_growth, 1, _SMOOTH,
          most_states=2, limits=_EVERY_LIMIT, timings=_EVERY_TIMING),
    Route("simulator", "growth, deep", verbs.fit_deep_by_growth, 1, NONLINEAR,
          most_states=2, limits=_OF_STATES),
    Route("simulator", "value iteration", verbs.fit_by_value_iteration, 1, NONLINEAR,
          most_states=2, limits=_OF_STATES, timings=_MAY_HOLD),
    Route("slow simulator", "", verbs.fit_slow_simulator, 1, _SMOOTH,
          most_states=2, limits=_OF_STATES, timings=_MAY_HOLD),
    Route("collected", "", verbs.fit_collected, 4, most_states=5),
    Route("online", "gradient", verbs.learn_by_gradient, 2, limits=_OF_STATES),
    Route("online", "least squares", verbs.learn_by_least_squares, 2, limits=_OF_STATES),
    Route("online", "replay", verbs.learn_by_replay, 2, limits=_OF_STATES),
    Route("online", "nearest root", verbs.learn_nearest_root, 1, WELL_POSED,
          most_states=5, limits=("none",)),
    Route("assess", "", verbs.assess, 7,
          most_states=5, limits=_EVERY_LIMIT, timings=_EVERY_TIMING),
    Route("assess on a log", "", verbs.assess_on_log, 3),
    Route("log of states", "fine samples", verbs.fit_log_of_states, 7,
          most_states=4, timings=_EVERY_TIMING),
    Route("log of states", "coarse samples", verbs.fit_log_of_states, 2, LINEAR,
          timings=("continuous", "period"), coarse=True),
    Route("log of states", "hidden lags", verbs.fit_log_of_states, 2, (plants.hidden_lags,),
          most_states=4, timings=_MAY_HOLD, noisy=True),
    Route("log of outputs", "", verbs.fit_log_of_outputs, 6, _OF_OUTPUTS,
          most_states=4, timings=_EVERY_TIMING, noisy=True),
    Route("log, by an ODE", "", verbs.fit_log_by_ode, 2, _SMOOTH,
          most_states=2, timings=_MAY_HOLD),
    Route("environment, nearby", "", verbs.learn_near_set_point, 4),
    Route("environment, by episodes", "", verbs.learn_by_episodes, 1, _SMOOTH, most_states=2),
    Route("live", "", verbs.learn_live, 2),
    Route("live, by episodes", "", verbs.learn_live_by_episodes, 1, _SMOOTH, most_states=2),
)
# fmt: on


def _cycle() -> list[Route]:
    """Each route as often as its share. Every route comes once before any comes again."""
    most = max(route.share for route in ROUTES)
    return [route for turn in range(most) for route in ROUTES if turn < route.share]


# With at most 66 plants in a cycle, 1,000 runs take every route at least 15 times.
CYCLE = _cycle()
