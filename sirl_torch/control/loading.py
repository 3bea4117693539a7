"""The hooks by which a controller's `load_state_dict` takes effect whole, or raises.

A state dict holds the tensors of all stages. What they mean depends on a few settings, which travel
in its metadata, as the version of a torch module does.
"""

from typing import Any

from sirl_torch._base.algebra import as_array
from sirl_torch._base.errors import InputError

# This gives, for each field of a controller's `maps`, the buffer of the stage that runs it.
_BUFFER_OF_FIELD = {
    "view": "linear_filter.view",
    "feedforward": "linear_filter.feedforward",
    "update": "linear_filter.update",
    "motion": "reference_motion.motion",
    "spare": "input_sharing.moves",
    "onset": "input_sharing.onset",
}


def note_settings(controller: Any, state: Any, prefix: str, metadata: dict[str, Any]) -> None:
    """Put the settings into the state dict's metadata."""
    metadata.update(_settings_of(controller))


def refuse_other_settings(
    controller: Any, state: Any, prefix: str, metadata: dict[str, Any], *others: Any
) -> None:
    """Raise `InputError`, before anything is loaded, if the tensors are for other settings."""
    for name, present in _settings_of(controller).items():
        stored = metadata.get(name, present)
        if stored != present:
            raise InputError(
                "state_dict",
                f"is of a controller with {name} = {stored}, and this one has {present}; load it "
                "into one with the same, or load controller.network alone",
            )


def read_maps_back(controller: Any, incompatible_keys: Any) -> None:
    """Make `maps`, which checkpoints and linear analyses read, equal to the loaded buffers."""
    if controller.maps is None:
        return
    buffers = dict(controller.stages.named_buffers())
    loaded = {
        field: as_array(buffers[name]).copy()
        for field, name in _BUFFER_OF_FIELD.items()
        if name in buffers
    }
    # A plain assignment would make the stages again, and they are right as they are.
    vars(controller)["maps"] = controller.maps._replace(**loaded)


def _settings_of(controller: Any) -> dict[str, Any]:
    """The settings as plain values, which weights-only loading takes."""
    return {
        "period": None if controller.period is None else float(controller.period),
        "angles": sorted(int(angle) for angle in controller.angles),
        "estimates": bool(controller.estimates),
    }
