"""A job's settings as a call of one of the library's verbs.

`run` checks the settings, finds which method they ask for, and hands over to that method's
function, which builds its arguments.
"""

import itertools
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
import yaml

from sirl_torch._api.classical import policy_iteration
from sirl_torch._api.environment import learn_environment
from sirl_torch._api.fit import fit
from sirl_torch._api.learn import learn, learn_batch
from sirl_torch._base.checks import count, flag
from sirl_torch._base.errors import InputError, choice
from sirl_torch._cli.building import build, build_at, errors_under
from sirl_torch._cli.job import CONFIG_HEADING, Settings, overrides_in_sweep, user_folders
from sirl_torch._cli.networks import load_with_own_code, networks_from, networks_node
from sirl_torch._cli.unused import reads, refuse_unused
from sirl_torch._compiler.scan import ENGINES
from sirl_torch.algorithms.algorithm import Algorithm
from sirl_torch.baselines.policy_iteration import KNOWLEDGE
from sirl_torch.checks.check import Check
from sirl_torch.checks.criteria import Criteria
from sirl_torch.core.integration import Solver
from sirl_torch.identification.ode.identifier import Identifier
from sirl_torch.io.fmu import FmuPlant
from sirl_torch.io.logs.reading import read_log
from sirl_torch.nn.learned import learned_networks
from sirl_torch.nn.presets import Networks, Pair
from sirl_torch.online.episodes import Episodes
from sirl_torch.problems.catalog import build_problem
from sirl_torch.problems.networks import checked_copies
from sirl_torch.problems.problem import Problem
from sirl_torch.reporting.checkpoint import load
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.run_folder import RunFolder
from sirl_torch.sources.environment import environment_problem, open_environment
from sirl_torch.sources.trajectories import Trajectories

# Keyword arguments of a verb, by name.
Arguments = dict[str, Any]

_DTYPES = {"float64": torch.float64, "float32": torch.float32}
# For each list of `batch`, this is the setting that its entries stand for.
_SETTING_OF_LIST = {"seeds": "seed", "rates": "law.rate", "amplitudes": "exploration.amplitude"}
_MOST_MEMBERS = 10_000
_MOST_THREADS = 1024
# A setting with a longer text than this, such as a matrix, is left out of TensorBoard's HPARAMS.
_LONGEST_HPARAM = 80


def run(
    settings: Settings, folder: Path, *, continuing: bool, given: Sequence[str]
) -> tuple[list[Result], list[Settings]]:
    """Run a job, and give its results, each with the settings that set it apart in a batch.

    Args:
        settings: The resolved config.
        folder: The run folder.
        continuing: Whether that folder may hold this run's start.
        given: The keys that the command line set.
    """
    _check_general_settings(settings)
    if settings["threads"] is not None:
        set_threads(settings["threads"])
    method = _method(settings)
    members = _members(settings)
    _check_batch_and_resume(settings, method, members)
    refuse_unused(given, settings, method)

    labels = [_label(member) for member in members] or [{}]
    run_folder = RunFolder(
        folder,
        figures=settings["figures"],
        config=_as_yaml(settings),
        hparams=[_hparams(settings, method) | label for label in labels],
        continuing=continuing,
    )
    common = {
        "networks": _networks(settings),
        "checks": _checks(settings),
        "criteria": _criteria(settings),
        "callbacks": [run_folder],
        "progress": settings["progress"],
    }

    if members:
        return _run_batch(settings, members, common), labels
    if method == "online":
        result = _run_online(settings, common)
    elif method == "gymnasium":
        result = _run_environment(settings, given, common)
    elif method in KNOWLEDGE:
        result = _run_policy_iteration(settings, method, common)
    else:
        result = _run_fit(settings, common)
    return [result], labels


def set_threads(threads: object) -> None:
    """Let torch use so many threads in this process."""
    torch.set_num_threads(count("threads", threads, most=_MOST_THREADS))


def networks_of_run(problem: Problem, *, run: str, seed: int) -> Pair:
    """The hidden layers of a stored run, as bases for `networks=learned`.

    Stored configs name this function by its module, so it must stay here.
    """
    critic, actor = load_with_own_code(Path(str(run)), user_folders()).trained_networks
    return learned_networks(critic, actor, problem.centred_region)


# What the settings ask for.


def _check_general_settings(settings: Settings) -> None:
    if isinstance(settings["seed"], list):
        raise InputError("seed", "is one number; for several use batch.seeds=[0,1] or -m seed=0,1")
    if settings["figures"] is not None:
        flag("figures", settings["figures"])
    flag("progress", settings["progress"])
    choice("engine", settings["engine"], ENGINES)


def _method(settings: Settings) -> str:
    """One of "online", "fit", "log" and "gymnasium", or the name of a policy iteration."""
    method = choice("method", settings["method"], ("auto", "online", "fit", *KNOWLEDGE))
    has_law = bool(settings.get("law"))

    sources = {"log": settings["data"]["path"], "gymnasium": settings["gymnasium"]["id"]}
    for name, source in sources.items():
        if source is None:
            continue
        if has_law or method not in ("auto", "fit"):
            raise InputError("experiment", f"use experiment={name}, with no law or method")
        return name

    if settings["problem"].get("name") == "data":
        raise InputError("data.path", "has no value; add data.path=FILE")
    if method == "auto":
        return "online" if has_law else "fit"
    return method


def _members(settings: Settings) -> list[Settings]:
    """Each combination of the entries of `batch`'s lists. There is none without a batch."""
    lists = {key: values for key, values in settings["batch"].items() if values is not None}
    if not lists:
        return []
    if isinstance(lists.get("seeds"), int):
        n_seeds = count("batch.seeds", lists["seeds"], most=_MOST_MEMBERS)
        lists["seeds"] = list(range(n_seeds))

    n_members = 1
    for key, values in lists.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"batch.{key}", f"got {values!r}; give a list, such as [1,2]")
        n_members = count("batch", n_members * len(values), most=_MOST_MEMBERS)
    combinations = itertools.product(*lists.values())
    return [dict(zip(lists, combination, strict=True)) for combination in combinations]


def _check_batch_and_resume(settings: Settings, method: str, members: list[Settings]) -> None:
    if members and method != "online":
        raise InputError("batch", "applies to online runs only; use -m seed=0,1")
    if not settings["resume"]:
        return
    if method not in ("online", "gymnasium"):
        raise InputError("resume", "applies to online runs and rigs only; run it again")
    if members:
        raise InputError("resume", "a batch is not resumed from the command line; run it again")


# The methods. `common` holds the arguments that every verb takes.


def _run_online(settings: Settings, common: Arguments) -> Result:
    problem = _problem(settings)
    arguments = _online_arguments(settings)
    stored = None
    if settings["resume"]:
        stored = _stored_online_run(settings, problem, common["networks"])
    return learn(
        problem,
        seed=settings["seed"],
        initial_state=settings["initial_state"],
        resume=stored,
        **arguments,
        **common,
    )


def _run_batch(settings: Settings, members: list[Settings], common: Arguments) -> list[Result]:
    lists: Arguments = {key: [member[key] for member in members] for key in members[0]}
    lists.setdefault("seeds", [settings["seed"]])
    return learn_batch(
        _problem(settings),
        initial_states=[settings["initial_state"]],
        **lists,
        **_online_arguments(settings),
        **common,
    )


def _online_arguments(settings: Settings) -> Arguments:
    return {
        "law": build(settings, "law"),
        "exploration": build(settings, "exploration"),
        "episodes": build(settings, "episodes", Episodes),
        "solver": build(settings, "solver", Solver),
        "window": settings["window"],
        "duration": settings["duration"],
        "verdict_duration": settings["verdict_duration"],
        "engine": settings["engine"],
        "metrics_interval": settings["metrics_interval"],
    }


def _stored_online_run(settings: Settings, problem: Problem, networks: Networks) -> Result:
    """The run to resume, opened with the user's own networks and stages."""
    critic, actor = checked_copies(networks, problem, settings["seed"])
    return load(str(settings["resume"]), critic=critic, actor=actor, stages=problem.stages)


def _run_fit(settings: Settings, common: Arguments) -> Result:
    """A fit on a log if the settings name one, and otherwise on the problem's plant."""
    data = None
    sizes = None
    if settings["data"]["path"] is not None:
        data = _read_log(settings)
        n_controls = data.inputs.shape[1] - data.n_disturbances
        sizes = data.states.shape[1], n_controls
    options = {**settings["fit"], "algorithm": _algorithm(settings)}
    return fit(
        _problem(settings, sizes=sizes),
        data,
        optimizer=build(settings, "optimizer"),
        exploration=build(settings, "exploration"),
        model=_model(settings),
        window=settings["window"],
        duration=settings["duration"],
        verdict_duration=settings["verdict_duration"],
        period=settings["period"],
        seed=settings["seed"],
        **options,
        **common,
    )


def _read_log(settings: Settings) -> Trajectories:
    with errors_under("data"):
        data = read_log(**settings["data"])
    logging.getLogger("sirl_torch").info(
        f"read {len(data):,} rows: {data.seconds:.6g} s, sampled every "
        f"{float(data.steps().median()):.6g} s"
    )
    return data


def _run_policy_iteration(settings: Settings, method: str, common: Arguments) -> Result:
    return policy_iteration(
        _problem(settings),
        method=method,
        exploration=build(settings, "exploration"),
        episodes=settings["fit"]["episodes"],
        window=settings["window"],
        verdict_duration=settings["verdict_duration"],
        seed=settings["seed"],
        **settings["policy_iteration"],
        **common,
    )


def _run_environment(settings: Settings, given: Sequence[str], common: Arguments) -> Result:
    arguments = {**settings["gymnasium"], **common, "model": _model(settings)}
    name = str(arguments.pop("id"))
    if settings["resume"]:
        arguments["resume"] = load_with_own_code(Path(str(settings["resume"])), user_folders())
    # With networks=auto the verb chooses them, unless the command line has set one of their keys.
    has_networks_key = any(key.startswith("networks.") for key in given)
    if settings["networks"].get("far") and not has_networks_key:
        arguments["networks"] = None

    with open_environment(name) as environment:
        problem = _problem(settings, environment_problem, environment=environment)
        return learn_environment(environment, problem, seed=settings["seed"], **arguments)


# The verbs' arguments.


def _problem_from_keys(**keys: Any) -> Problem:
    """A problem from the keys of its file. One with a `path` has that FMU as its plant."""
    if "path" in keys:
        plant = FmuPlant(
            keys.pop("path"),
            states=keys.pop("states", None),
            inputs=keys.pop("inputs", None),
            step=keys.pop("step", None),
        )
        keys["plant"] = plant
        keys["state_names"] = keys.get("state_names") or plant.state_names
        keys["input_names"] = keys.get("input_names") or plant.input_names
    return build_problem(**keys)


def _problem(
    settings: Settings, make: Callable[..., Problem] = _problem_from_keys, **further: object
) -> Problem:
    """The config's problem. Unless it has a `_target_`, `make` gets its keys and the `further`."""
    device = _device(settings["device"])
    dtype = _DTYPES[choice("dtype", settings["dtype"], _DTYPES)]

    def from_keys(**keys: object) -> Problem:
        return make(**keys, **further, device=device, dtype=dtype)

    return build(settings, "problem", from_keys)


def _device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except Exception as error:
        # Torch has an error type for each way in which a device can be missing.
        raise InputError("device", f"{name!r} is not available; use cpu") from error


def _networks(settings: Settings) -> Networks:
    """A function that makes the networks, which a verb calls once it has settled the problem."""
    node = networks_node(settings)

    def make(problem: Problem, seed: int) -> Pair:
        with errors_under("networks"):
            return networks_from(node, problem, seed)

    return make


def _algorithm(settings: Settings) -> Algorithm | str:
    """The algorithm of the group `algorithm`, or else what `fit.algorithm` names or makes."""
    if settings["algorithm"] is not None:
        return build(settings, "algorithm")
    return build_at("fit.algorithm", settings["fit"]["algorithm"], settings["seed"])


def _model(settings: Settings) -> Identifier | torch.nn.Module | str | None:
    """The identifier of the group `identifier`, or else what `model` names or makes."""
    if settings["identifier"] is not None:
        return build(settings, "identifier")
    return build_at("model", settings["model"], settings["seed"])


def _checks(settings: Settings) -> list[Check]:
    nodes = settings["checks"]
    if nodes is None:
        return []
    checks = build_at("checks", nodes, settings["seed"])
    if not isinstance(checks, list) or not all(isinstance(check, Check) for check in checks):
        raise InputError(
            "checks", f"got {nodes!r}; give a list of Checks, such as [{{_target_: mine.MyCheck}}]"
        )
    return checks


def _criteria(settings: Settings) -> Criteria:
    """The verdict's thresholds. A key that is null keeps its default."""

    def from_keys(**keys: Any) -> Criteria:
        return Criteria(**{name: value for name, value in keys.items() if value is not None})

    return build(settings, "criteria", from_keys) or Criteria()


# The record of the settings.


def _as_yaml(settings: Settings) -> str:
    text = yaml.safe_dump(settings, sort_keys=False, default_flow_style=None, allow_unicode=True)
    return CONFIG_HEADING + text


def _label(member: Settings) -> Settings:
    """A member's entries of the batch, under the keys that would set them for a single run."""
    return {_SETTING_OF_LIST[key]: value for key, value in member.items()}


def _hparams(settings: Settings, method: str) -> Settings:
    """The settings that this method reads, by dotted key. In a sweep, those of its command line.

    The many keys that follow from the choice of a problem or a law would hide the swept ones.
    """
    flat = _flattened({key: value for key, value in settings.items() if reads(method, key)})
    typed = overrides_in_sweep()
    if typed is None:
        return flat
    numbers = {key: value for key, value in flat.items() if isinstance(value, int | float)}
    return {"method": method} | {key: numbers.get(key, text) for key, text in typed.items()}


def _flattened(tree: Settings, prefix: str = "") -> Settings:
    """The short values that are set, by dotted key. A node's `_target_` stands for the node."""
    flat: Settings = {}
    for key, value in tree.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{key}.")
        elif value is not None and len(str(value)) <= _LONGEST_HPARAM:
            flat[(prefix + key).removesuffix("._target_")] = value
    return flat
