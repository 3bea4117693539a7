"""A result as `checkpoint.pt`, which `load` reads back, and as `result.json`, for other programs.

A checkpoint holds tensors and plain values, and never code. Its entries, with the format in which
each came:

    critic, actor   1   The networks on deviations, as `nn.storage.pack` gives them.
    frame           1   [set point, trim, input limits]. Formats 1 and 2 may have None.
    region          1   Its bounds and angles.
    result          1   The other fields of the `Result`. Format 4 added `algorithm`.
    other_critics   2   Those of a game's further players.
    disturbance     2   The worst one of a zero-sum game.
    memory          2   The matrices of an observer or of integral action.
    shield          2   The buffers of the safety filter.
    rate_limits     3
    outdone         3   The trained networks, if a linear controller did better.
    model           3   The fitted ODE.
    stages          4   The weights and buffers of the user's stages.
    settings        4   The verb's arguments. It may be missing.
"""

import dataclasses
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from sirl_torch._base.archives import FORMAT_VERSION, read_archive, write_archive
from sirl_torch._base.derivatives import curvature_at_origin
from sirl_torch._base.errors import InputError
from sirl_torch._base.folders import CHECKPOINT, SUMMARY
from sirl_torch._base.layers import copy_of
from sirl_torch._base.writing import PathLike, write_text
from sirl_torch.control.controller import Controller
from sirl_torch.control.framed import bare
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.control.safety_filter import SafetyFilter
from sirl_torch.control.stage import Stage
from sirl_torch.core.region import Region
from sirl_torch.identification.ode.model import FittedODE
from sirl_torch.nn.storage import NeedsOwnCode, pack, unpack
from sirl_torch.problems.games.networks import selected
from sirl_torch.reporting.result import Method, Result, handed_over

# A checkpoint's content, or one of its entries.
Stored = dict[str, Any]

# Each of these fields of a `Result` has an entry of its own in the checkpoint.
_OWN_ENTRIES = (
    "critic",
    "critics",
    "actor",
    "disturbance",
    "outdone",
    "model",
    "region",
    "settings",
)
# These fields are too long for the summary.
_LONG_FIELDS = ("history", "metrics", "curves", "visited", "resume_state", "weight_names")


# Writing.


def save_checkpoint(result: Result, folder: Path) -> None:
    """Write all that `load` needs to the folder's checkpoint.pt."""
    critic, actor = result.networks
    controller = result.controller
    safety_filter = controller.safety_filter
    content = {
        "critic": pack(critic),
        "actor": pack(actor),
        "other_critics": [pack(bare(other)) for other in result.critics[1:]],
        "disturbance": None if result.disturbance is None else pack(bare(result.disturbance)),
        "outdone": None if result.outdone is None else [pack(each) for each in result.outdone],
        "model": None if result.model is None else pack(result.model),
        "frame": [controller.set_point, controller.trim, controller.limits],
        "rate_limits": controller.rate_limits,
        "shield": None if safety_filter is None else dict(safety_filter.state_dict()),
        "memory": _packed_memory(controller),
        "stages": [_packed_stage(stage) for stage in controller.user_stages],
        "region": {"bounds": result.region.bounds, "angles": list(result.region.angles)},
        "settings": result.settings,
        "result": _plain_fields(result),
    }
    write_archive(folder / CHECKPOINT, "checkpoint", content)


def save_summary(result: Result, folder: Path) -> None:
    """Write the verdict, the gain and the other short facts to the folder's result.json."""
    fields = _plain_fields(result)
    summary = {
        "format_version": FORMAT_VERSION,
        **{name: value for name, value in fields.items() if name not in _LONG_FIELDS},
        "method": Method(result.method).name,
        "region": result.region.bounds,
        "formulas": result.formulas(),
        "K": result.K,
        "P": result.P,
        "route": str(result.method),
        "set_point": result.set_point,
        "trim": result.trim,
    }
    if len(result.critics) > 1:
        origin = torch.zeros_like(result.set_point)
        summary["P_of_players"] = [
            curvature_at_origin(bare(critic), origin) for critic in result.critics
        ]
    write_text(folder / SUMMARY, json.dumps(_as_json(summary), indent=1) + "\n")


def _plain_fields(result: Result) -> Stored:
    """The fields that hold only tensors and plain values, by name."""
    names = [field.name for field in dataclasses.fields(result)]
    fields = {name: getattr(result, name) for name in names if name not in _OWN_ENTRIES}
    # Weights-only loading refuses a subclass of str.
    fields["method"] = str(result.method)
    return fields


def _packed_memory(controller: Controller) -> Stored | None:
    if controller.maps is None:
        return None
    matrices = [None if matrix is None else torch.tensor(matrix) for matrix in controller.maps]
    return {"maps": matrices, "estimates": controller.estimates}


def _packed_stage(stage: Stage) -> Stored:
    """A stage's tensors, and what tells it from another stage even if it has none."""
    return {**pack(stage), "name": type(stage).__name__, "state_size": stage.state_size}


def _as_json(value: Any) -> Any:
    """The value in JSON's types. Strict JSON has no NaN or infinity, so they become null."""
    if isinstance(value, Tensor | np.generic):
        return _as_json(value.tolist())
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


# Reading.


def load(
    folder: PathLike,
    *,
    critic: nn.Module | None = None,
    actor: nn.Module | None = None,
    model: nn.Module | None = None,
    stages: Sequence[Stage] | None = None,
) -> Result:
    """The result in a run folder, in float64 on the CPU. No code from the folder is run.

    The code of your own networks and stages is never stored. Build them again and pass them in; a
    copy of each takes the stored weights and buffers. A number that a module keeps as a plain
    attribute is not stored either, so give it the same one.

    Args:
        folder: A run folder, or its checkpoint.pt.
        critic: Your own, if the run had one.
        actor: Likewise.
        model: Likewise. Without it, such a result has no `model`, and is whole otherwise.
        stages: Those of the run's problem, in the same order. A run that had some does not open
            without them.

    Examples:
        >>> _ = sirl.fit(problem, callbacks=[sirl.RunFolder("runs/stored", figures=False)])
        >>> sirl.load("runs/stored").verdict
        'converged'
    """
    path = checkpoint_path(folder)
    stored = read_archive(path, "checkpoint")
    try:
        critics = _restored_critics(stored, critic)
        policy, disturbance = _restored_actors(stored, actor)
        controller = _restored_controller(stored, policy, _restored_stages(stored, stages))
        return Result(
            **handed_over(controller, critics, disturbance),
            outdone=_restored_outdone(stored, critic, actor),
            model=_restored_model(stored, model),
            region=stored_region(stored),
            settings=stored.get("settings", {}),
            **stored["result"],
        )
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(str(path), f"is damaged ({error!r}); restore it from a copy") from error


def checkpoint_path(run: PathLike) -> Path:
    """The checkpoint of a run that is given by its folder, or by that file itself."""
    path = Path(run)
    return path if path.suffix == ".pt" else path / CHECKPOINT


def stored_region(stored: Stored) -> Region:
    """A checkpoint's region, in float64."""
    return Region(stored["region"]["bounds"].double(), angles=stored["region"]["angles"])


def _restored_network(packed: Stored, role: str, users_network: nn.Module | None) -> nn.Module:
    """A packed network. If it needs the user's code, a copy of their network takes its tensors."""
    if users_network is None:
        return unpack(packed, role)
    return unpack(packed, role, copy_of(bare(users_network)))


def _restored_critics(stored: Stored, users_critic: nn.Module | None) -> list[nn.Module]:
    """One critic for each player."""
    packed_critics = [stored["critic"], *stored.get("other_critics", [])]
    return [_restored_network(packed, "critic", users_critic) for packed in packed_critics]


def _restored_actors(
    stored: Stored, users_actor: nn.Module | None
) -> tuple[nn.Module, nn.Module | None]:
    """The policy, and the worst disturbance of a zero-sum game."""
    users_policy, users_disturbance = _split_by_outputs(stored, users_actor)
    policy = _restored_network(stored["actor"], "actor", users_policy)
    if not stored.get("disturbance"):
        return policy, None
    return policy, _restored_network(stored["disturbance"], "actor", users_disturbance)


def _split_by_outputs(
    stored: Stored, users_actor: nn.Module | None
) -> tuple[nn.Module | None, nn.Module | None]:
    """A user's actor as two networks, for the controls and for any disturbances after them.

    The user built one actor that gives both, and the checkpoint holds the two apart.
    """
    if users_actor is None or stored.get("memory"):
        return users_actor, None
    any_state = stored["region"]["bounds"][None, :, 0]
    actor = copy_of(bare(users_actor)).to(any_state)
    n_outputs = actor(any_state).shape[-1]
    n_controls = len(stored["result"]["input_names"])
    if n_outputs <= n_controls:
        return users_actor, None
    return selected(actor, range(n_controls)), selected(actor, range(n_controls, n_outputs))


def _restored_outdone(
    stored: Stored, users_critic: nn.Module | None, users_actor: nn.Module | None
) -> tuple[nn.Module, nn.Module] | None:
    """The trained networks that lost to a linear controller, if they can be rebuilt."""
    if not stored.get("outdone"):
        return None
    packed_critic, packed_actor = stored["outdone"]
    try:
        critic = _restored_network(packed_critic, "critic", users_critic)
        actor = _restored_network(packed_actor, "actor", users_actor)
    except NeedsOwnCode:
        # The controller does not need them.
        return None
    return critic, actor


def _restored_model(stored: Stored, users_model: nn.Module | None) -> FittedODE | None:
    """The fitted ODE, if there was one and it can be rebuilt."""
    packed = stored.get("model")
    if packed is None:
        return None
    if users_model is not None:
        arguments = packed["description"]["arguments"]
        users_model = FittedODE.around(users_model, arguments["n_states"], arguments["n_inputs"])
    try:
        return cast(FittedODE, unpack(packed, "model", users_model))
    except NeedsOwnCode:
        # The controller does not need it.
        return None


def _restored_stages(stored: Stored, users_stages: Sequence[Stage] | None) -> list[Stage]:
    """Copies of the user's stages with the stored tensors. It raises unless all are there."""
    packed_stages = stored.get("stages", [])
    _check_same_stages(packed_stages, [] if users_stages is None else users_stages)
    return [
        cast(Stage, unpack(packed, "stages", copy_of(stage)))
        for packed, stage in zip(packed_stages, users_stages or [], strict=True)
    ]


def _check_same_stages(packed_stages: list[Stored], stages: Sequence[Stage]) -> None:
    """Refuse stages other than the stored ones, since they would make another controller."""
    if not isinstance(stages, list | tuple) or not all(isinstance(s, Stage) for s in stages):
        raise InputError("stages", f"got {stages!r}; give a list of instances of Stage")

    stored_names = [packed["name"] for packed in packed_stages]
    given_names = [type(stage).__name__ for stage in stages]
    if stored_names and not given_names:
        calls = ", ".join(f"{name}(...)" for name in stored_names)
        raise NeedsOwnCode(
            "stages",
            "this run's controller has stages of your own, whose code is never stored; build "
            f"the same and pass them as stages=[{calls}]",
        )
    if given_names != stored_names:
        raise InputError(
            "stages",
            f"got {', '.join(given_names)}, and the stored run had "
            f"{', '.join(stored_names) or 'none'}; give the same, in the same order",
        )

    for packed, stage in zip(packed_stages, stages, strict=True):
        if stage.state_size != packed["state_size"]:
            raise InputError(
                "stages",
                f"{packed['name']} has a state of size {stage.state_size}, and the stored one had "
                f"{packed['state_size']}; build it as it was",
            )


def _restored_controller(stored: Stored, policy: nn.Module, stages: list[Stage]) -> Controller:
    """The controller around a policy, in float64."""
    if stored["frame"]:
        set_point, trim, limits = stored["frame"]
    else:
        set_point = torch.zeros_like(stored["region"]["bounds"][:, 0])
        trim = set_point.new_zeros(len(stored["result"]["input_names"]))
        limits = None

    memory = None
    estimates = False
    if stored.get("memory"):
        memory = _restored_memory(stored["memory"]["maps"])
        estimates = bool(stored["memory"]["estimates"])

    controller = Controller(
        policy,
        set_point.double(),
        trim,
        limits=limits,
        rate_limits=stored.get("rate_limits"),
        angles=stored["region"]["angles"],
        memory=memory,
        estimates=estimates,
        safety_filter=SafetyFilter(**stored["shield"]) if stored.get("shield") else None,
        period=stored["result"].get("period"),
        stages=stages,
    )
    return controller.to(torch.float64)


def _restored_memory(tensors: list[Any]) -> LinearMemory:
    """The matrices from their tensors. Format 2 has only the first three."""
    matrices: list[Any] = [None if tensor is None else tensor.numpy() for tensor in tensors]
    return LinearMemory(*matrices)
