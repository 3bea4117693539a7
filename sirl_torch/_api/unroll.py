"""`unroll`: gradients through the whole of online learning."""

from typing import Any

from sirl_torch._api.learn import make_experiment
from sirl_torch._base.checks import count
from sirl_torch._base.errors import InputError, choice
from sirl_torch._base.inference import outside_inference_mode
from sirl_torch._compiler.scan import ENGINES
from sirl_torch.core.gradient import Gradient
from sirl_torch.core.integration import Solver
from sirl_torch.core.laws import Law
from sirl_torch.nn.presets import Networks
from sirl_torch.online.episodes import Episodes
from sirl_torch.online.replay import Replay
from sirl_torch.online.settings import Member
from sirl_torch.online.unrolling import Unrolled, unroll_experiment
from sirl_torch.problems.problem import Problem


@outside_inference_mode()
def unroll(
    problem: Problem,
    *,
    window: float,
    duration: float,
    networks: Networks = "quadratic",
    law: Law | None = None,
    exploration: Any = None,
    initial_state: Any = None,
    episodes: Episodes | None = None,
    solver: Solver | None = None,
    seed: int = 0,
    checkpoint: bool = True,
    engine: str = "auto",
) -> Unrolled:
    """The run of `learn`, differentiable, with `Gradient` as its default law.

    Gradients reach the networks' first weights, their bases' parameters, the plant's, the law's
    rate or parameters, the exploration and the initial state. With `checkpoint`, each window is
    computed again in the backward pass instead of being stored.

    Args:
        problem: The problem.
        window: The paper's T, in seconds.
        duration: Seconds of plant time.
        networks: As for `learn`. They are not changed.
        law: A `TuningFlow`, such as `Gradient`; or `LeastSquares`.
        exploration: An `Exploration`, or any function of time.
        initial_state: (n,), or (plants, n). By default the set point, or random with restarts.
        episodes: Restarts, parallel plants and a bound on the state.
        solver: The integration method and its steps.
        seed: Fixes every random draw.
        checkpoint: Whether to save memory so. Without it, gradients of any order can be taken.
        engine: "auto", "eager" or "compiled". A compiled run needs `checkpoint`.

    Returns:
        `weights` (n_weights,), `states` (windows, plants, n), `bellman_error` and `cost` (windows,
        plants), `regressor` (windows, plants, n_weights), and the final `critic` and `actor`.

    Examples:
        >>> sirl.unroll(problem, window=0.05, duration=0.2).states.shape
        torch.Size([4, 1, 2])
    """
    if isinstance(law, Replay):
        raise InputError("law", "replay is not differentiable; use Gradient or LeastSquares")
    member = Member(count("seed", seed, least=0), initial_state=initial_state)
    experiment = make_experiment(
        problem,
        [member],
        networks=networks,
        law=law or Gradient(),
        exploration=exploration,
        window=window,
        duration=duration,
        episodes=episodes,
        solver=solver,
        linked=True,
    )
    engine = choice("engine", engine, ENGINES)
    return unroll_experiment(experiment, checkpoint=checkpoint, engine=engine)
