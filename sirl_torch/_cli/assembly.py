"""Plain settings as library calls."""

import itertools
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import yaml
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from sirl_torch._api.classical import policy_iteration
from sirl_torch._api.environment import learn_environment
from sirl_torch._api.fit import fit
from sirl_torch._api.learn import learn, learn_batch
from sirl_torch._base.checks import count, flag
from sirl_torch._base.errors import InputError, choice
from sirl_torch._cli.job import user_folders
from sirl_torch._cli.networks import ROLES, load_with_own_code, networks_from, seeded
from sirl_torch._cli.unused import reads, refuse_unused
from sirl_torch._compiler.scan import ENGINES
from sirl_torch.baselines.policy_iteration import KNOWLEDGE
from sirl_torch.core.integration import Solver
from sirl_torch.io.fmu import FmuPlant
from sirl_torch.io.logs.reading import read_log
from sirl_torch.nn.learned import learned_networks
from sirl_torch.nn.presets import Networks, Pair
from sirl_torch.online.episodes import Episodes
from sirl_torch.problems.catalog import build_problem
from sirl_torch.problems.networks import resolve_networks
from sirl_torch.problems.problem import Problem
from sirl_torch.reporting.checkpoint import load
from sirl_torch.reporting.progress_bar import ProgressBar
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.run_folder import RunFolder
from sirl_torch.sources.environment import environment_problem, open_environment

Settings = dict[str, Any]
_DTYPES = {"float64": torch.float64, "float32": torch.float32}
_BATCH_KEYS = {"seeds": "seed", "rates": "law.rate", "amplitudes": "exploration.amplitude"}
_MOST_MEMBERS = 10_000


def set_threads(threads: Any) -> None:
    torch.set_num_threads(count("threads", threads, most=1024))


@contextmanager
def under(group: str) -> Iterator[None]:
    """Errors while building one group of the config name their key in full."""
    try:
        yield
    except (InputError, InstantiationException, TypeError) as error:
        cause: BaseException = error
        while isinstance(cause, InstantiationException) and cause.__cause__ is not None:
            cause = cause.__cause__
        if not isinstance(cause, InputError):
            raise InputError(group, f"{cause}; check its keys and any _target_") from error
        named = cause.key.isidentifier() and cause.key != group
        raise InputError(f"{group}.{cause.key}" if named else cause.key, cause.detail) from error


def build(settings: Settings, group: str, make: Callable[..., Any] | None = None) -> Any:
    """The group's own `_target_`, or else `make` on its keys."""
    node = settings.get(group)
    if node is not None and not isinstance(node, dict):
        raise InputError(group, f"got {node!r}; set its keys one by one, as {group}.KEY=VALUE")
    with under(group), seeded(settings["seed"], group):
        built = node and instantiate(node, _convert_="all")
        return make(**built) if make is not None and isinstance(built, dict) else built


def _problem(**keys: Any) -> Problem:
    if "path" in keys:
        options = {key: keys.pop(key, None) for key in ("states", "inputs", "step")}
        plant = keys["plant"] = FmuPlant(keys.pop("path"), **options)
        for key in ("state_names", "input_names"):
            keys[key] = keys.get(key) or getattr(plant, key)
    return build_problem(**keys)


def networks_of_run(problem: Problem, *, run: str, seed: int) -> Pair:
    return learned_networks(
        *load_with_own_code(Path(str(run)), user_folders()).trained_networks, problem.centred_region
    )


def _networks(settings: Settings) -> Networks:
    node = settings["networks"]
    if node.get("only_for") not in (None, settings["problem"].get("name")):
        node = {"_target_": "sirl_torch.make_networks", "preset": "quadratic"} | {
            role: node.get(role) for role in ROLES
        }

    def make(problem: Problem, seed: int) -> Pair:
        with under("networks"):
            return networks_from(node, problem, seed)

    return make


def _tensor_options(settings: Settings) -> Settings:
    try:
        device = torch.empty(0, device=settings["device"]).device
    except Exception as error:  # torch has an error type for each way that a device is missing
        raise InputError("device", f"{settings['device']!r} is not available; use cpu") from error
    return {"device": device, "dtype": _DTYPES[choice("dtype", settings["dtype"], _DTYPES)]}


def _members(settings: Settings) -> list[Settings]:
    """For each member of a batch, the values that set it apart. Empty without a batch."""
    lists = {key: values for key, values in settings["batch"].items() if values is not None}
    if isinstance(lists.get("seeds"), int):
        lists["seeds"] = list(range(count("batch.seeds", lists["seeds"], most=_MOST_MEMBERS)))
    size = 1
    for key, values in lists.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"batch.{key}", f"got {values!r}; give a list, such as [1,2]")
        size = count("batch", size * len(values), most=_MOST_MEMBERS)
    rows = itertools.product(*lists.values()) if lists else []
    return [dict(zip(lists, row, strict=True)) for row in rows]


def _flat(tree: Settings, prefix: str = "") -> Settings:
    flat: Settings = {}
    for key, value in tree.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        elif value is not None and len(str(value)) <= 80:
            flat[(prefix + key).removesuffix("._target_")] = value
    return flat


def _hparams(settings: Settings, method: str) -> Settings:
    """The settings that this method reads."""
    return _flat({key: value for key, value in settings.items() if reads(method, key)})


def _method(settings: Settings) -> str:
    method = choice("method", settings["method"], ("auto", "online", "fit", *KNOWLEDGE))
    sources = {"log": settings["data"]["path"], "gymnasium": settings["gymnasium"]["id"]}
    for name, source in sources.items():
        if source is not None:
            if settings.get("law") or method not in ("auto", "fit"):
                raise InputError("experiment", f"use experiment={name}, with no law or method")
            return name
    if settings["problem"].get("name") == "data":
        raise InputError("data.path", "has no value; add data.path=FILE")
    return ("online" if settings.get("law") else "fit") if method == "auto" else method


def run(
    settings: Settings, folder: Path, *, continuing: bool, given: Sequence[str]
) -> tuple[list[Result], list[Settings]]:
    """The results, and for each the settings that set it apart. `given` are the user's keys."""
    if isinstance(settings["seed"], list):
        raise InputError("seed", "is one number; for several use batch.seeds=[0,1] or -m seed=0,1")
    if settings["threads"] is not None:
        set_threads(settings["threads"])
    if settings["figures"] is not None:
        flag("figures", settings["figures"])
    choice("engine", settings["engine"], ENGINES)
    method, members, tensors = _method(settings), _members(settings), _tensor_options(settings)
    if method != "online" and (members or (settings["resume"] and method != "gymnasium")):
        key, fix = ("batch", "use -m seed=0,1") if members else ("resume", "run it again")
        raise InputError(key, f"applies to online runs only; {fix}")
    refuse_unused(given, settings, method)
    labels = [{_BATCH_KEYS[key]: value for key, value in m.items()} for m in members] or [{}]
    record = RunFolder(
        folder,
        figures=settings["figures"],
        config=yaml.safe_dump(
            settings, sort_keys=False, default_flow_style=None, allow_unicode=True
        ),
        hparams=[_hparams(settings, method) | label for label in labels],
        continuing=continuing,
    )
    common: Settings = {"networks": _networks(settings), "callbacks": [ProgressBar(), record]}

    def problem(make: Callable[..., Problem] = _problem, **given: Any) -> Problem:
        return build(settings, "problem", lambda **keys: make(**keys, **given, **tensors))

    if method != "gymnasium":
        common["verdict_duration"] = settings["verdict_duration"]
    if method == "online":
        return _online(settings, problem(), members, common), labels
    common["seed"] = settings["seed"]
    model = build(settings, "model") if isinstance(settings["model"], dict) else settings["model"]
    if method == "gymnasium":
        options = {**settings["gymnasium"], "model": model}
        if settings["resume"]:
            options["resume"] = load_with_own_code(Path(str(settings["resume"])), user_folders())
        chosen = any(key.startswith("networks.") for key in given)
        if settings["networks"].get("far") and not chosen:
            common["networks"] = None
        with open_environment(str(options.pop("id"))) as environment:
            own = problem(environment_problem, environment=environment)
            return [learn_environment(environment, own, **options, **common)], labels
    common |= {"window": settings["window"], "exploration": build(settings, "exploration")}
    if method in KNOWLEDGE:
        options = {**settings["policy_iteration"], "episodes": settings["fit"]["episodes"]}
        return [policy_iteration(problem(), method=method, **options, **common)], labels
    data, sizes = None, None
    if method == "log":
        with under("data"):
            data = read_log(**settings["data"])
        sizes = data.states.shape[1], data.inputs.shape[1] - data.n_disturbances
        logging.getLogger("sirl_torch").info(
            f"read {len(data):,} rows: {data.seconds:.6g} s, sampled every "
            f"{float(data.steps().median()):.6g} s"
        )
    options = {
        **settings["fit"],
        "period": settings["period"],
        "model": model,
        "optimizer": build(settings, "optimizer"),
    }
    return [
        fit(problem(sizes=sizes), data, duration=settings["duration"], **options, **common)
    ], labels


def _online(
    settings: Settings, problem: Problem, members: list[Settings], common: Settings
) -> list[Result]:
    options = {
        **common,
        **{key: settings[key] for key in ("window", "duration", "engine")},
        **{group: build(settings, group) for group in ("law", "exploration")},
        "episodes": build(settings, "episodes", Episodes),
        "solver": build(settings, "solver", Solver),
    }
    seed, start = settings["seed"], settings["initial_state"]
    if members:
        if settings["resume"]:
            raise InputError("resume", "a batch is not resumed from the command line; run it again")
        lists: Settings = {
            "seeds": [seed],
            **{key: [m[key] for m in members] for key in members[0]},
        }
        return learn_batch(problem, initial_states=[start], **lists, **options)
    stored = None
    if settings["resume"]:
        critic, actor = resolve_networks(options["networks"], problem, seed)
        stored = load(str(settings["resume"]), critic=critic, actor=actor)
    return [learn(problem, seed=seed, initial_state=start, resume=stored, **options)]
