"""Networks that a config names: for a run, and to read one back."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from hydra.utils import instantiate

from sirl_torch._base.archives import read_archive
from sirl_torch._base.errors import InputError
from sirl_torch._base.folders import CHECKPOINT, CONFIG
from sirl_torch._base.randomness import stream
from sirl_torch._cli.job import stored_settings
from sirl_torch._cli.targets import refuse_foreign_code
from sirl_torch.core.region import Region
from sirl_torch.nn.presets import Pair
from sirl_torch.nn.storage import NeedsOwnCode
from sirl_torch.problems.arguments import quadratic_cost
from sirl_torch.problems.problem import Problem
from sirl_torch.reporting.checkpoint import load
from sirl_torch.reporting.result import Result

ROLES = "critic", "actor"
_NOT_ARGUMENTS = "only_for", "far", *ROLES


@contextmanager
def seeded(seed: int, purpose: str) -> Iterator[None]:
    """Layers of torch.nn draw from the global generator, which is put back afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(stream(seed, purpose).initial_seed())
        yield


def networks_from(node: dict[str, Any], problem: Problem, seed: int) -> Pair:
    """`critic` and `actor` each take the place of the one that the node's own target makes."""
    maker = {key: value for key, value in node.items() if key not in _NOT_ARGUMENTS}
    maker = maker or {"_target_": "sirl_torch.make_networks", "preset": "mlp"}
    with seeded(seed, "networks"):
        pair: Any = [node.get(role) and instantiate(node[role], _convert_="all") for role in ROLES]
        if any(network is None for network in pair):
            made = instantiate(maker, _convert_="all", _partial_=True)(problem, seed=seed)
            pair = [usual if own is None else own for own, usual in zip(pair, made, strict=True)]
    return pair[0], pair[1]


def load_with_own_code(run: Path, folders: Sequence[Path]) -> Result:
    """A run whose config may name the user's classes, which must be defined in `folders`."""
    try:
        return load(run)
    except NeedsOwnCode as error:
        folder = run.parent if run.suffix == ".pt" else run
        if not (folder / CONFIG).is_file():
            advice = "load it in Python, with sirl_torch.load(folder, critic=..., actor=...)"
            raise InputError(
                str(run), f"has networks of your own and no config; {advice}"
            ) from error
    node = stored_settings(folder).get("networks") or {}
    sys.path += [str(path) for path in folders if str(path) not in sys.path]
    try:
        refuse_foreign_code({"networks": node}, {"problem": {}}, folders, folder)
    except InputError as error:
        cause = error.detail.partition("; ")[0]
        raise InputError(str(run), f"{cause}; if you trust it, give --config-dir") from error
    critic, actor = networks_from(node, _of_the_same_sizes(folder), 0)
    return load(run, critic=critic, actor=actor)


def _of_the_same_sizes(folder: Path) -> Problem:
    """Networks need no more of their problem, since their numbers come from the checkpoint."""
    stored = read_archive(folder / CHECKPOINT, "checkpoint")
    region = Region(stored["region"]["bounds"].double(), angles=stored["region"]["angles"])
    worst = stored.get("disturbance") and stored["disturbance"]["description"]["arguments"]
    further = (worst.get("n_inputs") or len(worst["outputs"])) if worst else 0
    cost = quadratic_cost(region.n_states, len(stored["result"]["input_names"]) + further)
    point = stored["frame"] and stored["frame"][0].double()
    return Problem(None, cost, region, set_point=point)
