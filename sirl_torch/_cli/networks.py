"""The networks and stages that a config names: for a new run, and to read a stored one back."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

from hydra.utils import instantiate

from sirl_torch._base.archives import read_archive
from sirl_torch._base.errors import InputError
from sirl_torch._base.folders import CONFIG
from sirl_torch._cli.building import build_at, instantiated, seeded
from sirl_torch._cli.job import Settings, allow_imports_from, stored_settings
from sirl_torch._cli.targets import refuse_foreign_code
from sirl_torch.control.stage import Stage
from sirl_torch.nn.presets import Pair
from sirl_torch.nn.storage import NeedsOwnCode
from sirl_torch.problems.arguments import quadratic_cost
from sirl_torch.problems.problem import Problem
from sirl_torch.reporting.checkpoint import Stored, checkpoint_path, load, stored_region
from sirl_torch.reporting.result import Result

# These keys of the `networks` node are no arguments of its `_target_`.
_NOT_ARGUMENTS = ("only_for", "far", "critic", "actor")
# Modules that are rebuilt for a stored run take their numbers from its checkpoint.
_ANY_SEED = 0


def networks_node(settings: Settings) -> Settings:
    """The config's `networks`. Those that are `only_for` another problem give way to quadratics."""
    node = settings.get("networks") or {}
    only_for = node.get("only_for")
    if only_for is None or only_for == settings.get("problem", {}).get("name"):
        return node
    return {**_preset("quadratic"), "critic": node.get("critic"), "actor": node.get("actor")}


def networks_from(node: Settings, problem: Problem, seed: int) -> Pair:
    """The node's `critic` and `actor`. Its own `_target_` makes whichever of them is not given."""
    maker = {key: value for key, value in node.items() if key not in _NOT_ARGUMENTS}
    with seeded(seed, "networks"):
        critic = instantiated(node.get("critic"))
        actor = instantiated(node.get("actor"))
        if critic is not None and actor is not None:
            return critic, actor
        make = instantiate(maker or _preset("mlp"), _convert_="all", _partial_=True)
        made_critic, made_actor = make(problem, seed=seed)
    if critic is None:
        critic = made_critic
    if actor is None:
        actor = made_actor
    return critic, actor


def _preset(name: str) -> Settings:
    return {"_target_": "sirl_torch.make_networks", "preset": name}


# A stored run.


def load_with_own_code(run: Path, folders: Sequence[Path]) -> Result:
    """A stored run, with the user's networks and stages rebuilt from its config.

    Only what the checkpoint cannot rebuild is taken from the config, and the classes that it names
    must be defined in `folders`.
    """
    with contextlib.suppress(NeedsOwnCode):
        return load(run)

    path = checkpoint_path(run)
    stored = read_archive(path, "checkpoint")
    _check_has_config(run, stored)
    settings = stored_settings(path.parent)
    allow_imports_from(folders)

    stages = None
    if stored.get("stages"):
        stages = _rebuilt_stages(settings, run, folders)
        with contextlib.suppress(NeedsOwnCode):
            return load(run, stages=stages)

    node = networks_node(settings)
    _check_trusted({"networks": node}, run, folders)
    critic, actor = networks_from(node, _problem_of_the_same_sizes(stored), _ANY_SEED)
    return load(run, critic=critic, actor=actor, stages=stages)


def _check_has_config(run: Path, stored: Stored) -> None:
    if checkpoint_path(run).with_name(CONFIG).is_file():
        return
    if stored.get("stages"):
        parts = "stages"
        arguments = "stages=[...]"
    else:
        parts = "networks"
        arguments = "critic=..., actor=..."
    raise InputError(
        str(run),
        f"has {parts} of your own and no config; load it in Python, with "
        f"sirl_torch.load(folder, {arguments})",
    )


def _rebuilt_stages(
    settings: Settings, run: Path, folders: Sequence[Path]
) -> Sequence[Stage] | None:
    """The stages of a stored config's problem. The plant is built only if it cannot be avoided."""
    problem = settings.get("problem") or {}
    if "_target_" in problem and not problem.get("stages"):
        # A function of the user's makes the whole problem, with the stages in it.
        _check_trusted({"problem": problem}, run, folders)
        return build_at("problem", problem, _ANY_SEED).stages
    nodes = problem.get("stages")
    _check_trusted({"stages": nodes}, run, folders)
    return build_at("problem.stages", nodes, _ANY_SEED)


def _check_trusted(nodes: Settings, run: Path, folders: Sequence[Path]) -> None:
    """Refuse nodes of a stored config that name code which is not the user's."""
    try:
        refuse_foreign_code(nodes, {"problem": {}}, folders, checkpoint_path(run).parent)
    except InputError as error:
        # That error's fix is for `resume=`, which can be given the code on its command line.
        cause, _, _ = error.detail.partition("; ")
        raise InputError(str(run), f"{cause}; if you trust it, give --config-dir") from error


def _problem_of_the_same_sizes(stored: Stored) -> Problem:
    """A problem with the run's sizes, region and set point, which is all that networks need."""
    region = stored_region(stored)
    n_inputs = len(stored["result"]["input_names"]) + _n_disturbances(stored)
    set_point = None
    if stored["frame"]:
        set_point, _, _ = stored["frame"]
        set_point = set_point.double()
    return Problem(None, quadratic_cost(region.n_states, n_inputs), region, set_point=set_point)


def _n_disturbances(stored: Stored) -> int:
    """The outputs of the worst disturbance, which is an actor or a selection from one."""
    if not stored.get("disturbance"):
        return 0
    arguments = stored["disturbance"]["description"]["arguments"]
    return arguments.get("n_inputs") or len(arguments["outputs"])
