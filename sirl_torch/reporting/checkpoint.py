"""A result as `checkpoint.pt` and `result.json`."""

import contextlib
import copy
import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sirl_torch._base.archives import FORMAT_VERSION, read_archive, write_archive
from sirl_torch._base.derivatives import curvature_at_origin
from sirl_torch._base.errors import InputError
from sirl_torch._base.folders import CHECKPOINT, SUMMARY
from sirl_torch._base.writing import PathLike, write_text
from sirl_torch.control.controller import Controller
from sirl_torch.control.framed import bare
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.control.safety_filter import SafetyFilter
from sirl_torch.core.region import Region
from sirl_torch.identification.ode.model import FittedODE
from sirl_torch.nn.storage import NeedsOwnCode, pack, unpack
from sirl_torch.problems.games.networks import selected
from sirl_torch.reporting.result import Method, Result, handed_over

_NOT_PLAIN = ("critic", "critics", "actor", "disturbance", "outdone", "model", "region")
_CHECKPOINT_ONLY = ("history", "metrics", "curves", "visited", "resume_state", "weight_names")


def _plain_fields(result: Result) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(result) if field.name not in _NOT_PLAIN]
    return {name: getattr(result, name) for name in names} | {"method": str(result.method)}


def save_checkpoint(result: Result, folder: Path) -> None:
    critic, actor = result.networks
    controller, worst = result.controller, result.disturbance
    content = {
        "critic": pack(critic),
        "actor": pack(actor),
        "other_critics": [pack(bare(other)) for other in result.critics[1:]],
        "disturbance": None if worst is None else pack(bare(worst)),
        "outdone": result.outdone and list(map(pack, result.outdone)),
        "model": result.model and pack(result.model),
        "frame": [controller.set_point, controller.trim, controller.limits],
        "rate_limits": controller.rate_limits,
        "shield": controller.safety_filter and dict(controller.safety_filter.state_dict()),
        "memory": _memory(controller),
        "region": {"bounds": result.region.bounds, "angles": list(result.region.angles)},
        "result": _plain_fields(result),
    }
    write_archive(folder / CHECKPOINT, "checkpoint", content)


def _memory(controller: Controller) -> dict[str, Any] | None:
    if (maps := controller.maps) is None:
        return None
    return {
        "maps": [part if part is None else torch.tensor(part) for part in maps],
        "estimates": controller.estimates,
    }


def _jsonable(value: Any) -> Any:
    """Strict JSON has no NaN or infinity; they become null."""
    if isinstance(value, Tensor | np.generic):
        return _jsonable(value.tolist())
    if isinstance(value, dict):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def save_summary(result: Result, folder: Path) -> None:
    fields = {k: v for k, v in _plain_fields(result).items() if k not in _CHECKPOINT_ONLY}
    summary = {"format_version": FORMAT_VERSION, **fields, "region": result.region.bounds}
    summary |= {"formulas": result.formulas(), "K": result.K, "P": result.P}
    summary |= {"method": Method(result.method).name, "route": str(result.method)}
    summary |= {"set_point": result.set_point, "trim": result.trim}
    if len(result.critics) > 1:
        origin = 0 * result.set_point
        summary["P_of_players"] = [curvature_at_origin(bare(c), origin) for c in result.critics]
    write_text(folder / SUMMARY, json.dumps(_jsonable(summary), indent=1) + "\n")


def load(
    folder: PathLike,
    *,
    critic: nn.Module | None = None,
    actor: nn.Module | None = None,
    model: nn.Module | None = None,
) -> Result:
    """The result in a run folder, in float64 on the CPU. No code from the folder is run.

    A network that was built on your own code is not stored. Build it again and pass it in; a copy
    of it takes the stored weights.

    Args:
        folder: A run folder, or its checkpoint.pt.
        critic: Your own, if the run had one.
        actor: Likewise.
        model: Likewise. Without it, such a result has no `model`, and is whole otherwise.

    Examples:
        >>> _ = sirl.fit(problem, callbacks=[sirl.RunFolder("runs/stored", figures=False)])
        >>> sirl.load("runs/stored").verdict
        'converged'
    """
    path = Path(folder) if Path(folder).suffix == ".pt" else Path(folder) / CHECKPOINT
    stored = read_archive(path, "checkpoint")
    try:
        region = Region(stored["region"]["bounds"].double(), angles=stored["region"]["angles"])
        parts: Any = _networks(stored, critic, actor) | {
            "model": _model(stored.get("model"), model)
        }
        return Result(**parts, region=region, **stored["result"])
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(str(path), f"is damaged ({error!r}); restore it from a copy") from error


def _model(packed: dict[str, Any] | None, own: nn.Module | None) -> nn.Module | None:
    if packed is None:
        return None
    sizes = (packed["description"]["arguments"][name] for name in ("n_states", "n_inputs"))
    try:
        return unpack(packed, "model", None if own is None else FittedODE.around(own, *sizes))
    except NeedsOwnCode:  # the controller does not need it
        return None


def _networks(stored: dict[str, Any], own_critic: Any, own_actor: Any) -> dict[str, Any]:
    """Format 1 has no memory, further critics, disturbance or filter, and 2 no rate limits."""

    def restored(packed: dict[str, Any], role: str, own: Any) -> nn.Module:
        return unpack(packed, role, None if own is None else copy.deepcopy(bare(own)))

    packed = [stored["critic"], *stored.get("other_critics", [])]
    critics, worst = [restored(each, "critic", own_critic) for each in packed], None
    own_worst, m = None, len(stored["result"]["input_names"])
    outdone = None
    with contextlib.suppress(NeedsOwnCode):  # the result itself does not need them
        roles = zip(
            stored.get("outdone") or (), ("critic", "actor"), (own_critic, own_actor), strict=False
        )
        outdone = tuple(restored(*role) for role in roles) or None
    if own_actor is not None:  # as it was built, it also gives any disturbances
        x = stored["region"]["bounds"][None, :, 0]
        whole = copy.deepcopy(bare(own_actor)).to(x)
        if not stored.get("memory") and (size := whole(x).shape[-1]) > m:
            own_actor, own_worst = selected(whole, range(m)), selected(whole, range(m, size))
    actor = restored(stored["actor"], "actor", own_actor)
    if stored.get("disturbance"):
        worst = restored(stored["disturbance"], "actor", own_worst)
    origin, memory = 0 * stored["region"]["bounds"][:, 0], stored.get("memory")
    set_point, trim, limits = stored["frame"] or (origin, origin.new_zeros(m), None)
    maps: Any = memory and [part if part is None else part.numpy() for part in memory["maps"]]
    controller = Controller(
        actor,
        set_point.double(),
        trim,
        limits=limits,
        rate_limits=stored.get("rate_limits"),
        angles=stored["region"]["angles"],
        memory=memory and LinearMemory(*maps),
        estimates=bool(memory and memory["estimates"]),
        safety_filter=SafetyFilter(**stored["shield"]) if stored.get("shield") else None,
        period=stored["result"].get("period"),
    )
    return handed_over(controller.to(torch.float64), critics, worst) | {"outdone": outdone}
