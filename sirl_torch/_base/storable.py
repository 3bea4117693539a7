"""Modules that a checkpoint can rebuild from their constructor's arguments."""

from typing import Any

from torch import nn

BUILT_IN_MODULES: dict[str, type["Storable"]] = {}


class Storable(nn.Module):
    """A module that its `arguments` and its state dict rebuild.

    Class names and arguments are part of the checkpoint format.
    """

    arguments: dict[str, Any]

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("sirl_torch."):
            BUILT_IN_MODULES[cls.__name__] = cls
