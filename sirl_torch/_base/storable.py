"""Modules that a checkpoint can rebuild from their constructor's arguments."""

from typing import Any

from torch import nn


class Storable(nn.Module):
    """A module that `type(module)(**module.arguments)` and its state dict rebuild.

    The names of the class, its arguments, its parameters and its buffers are part of the checkpoint
    format. Each subclass in this package needs a line in the table of `nn/storage.py`. A user's
    subclass is never rebuilt, since a checkpoint holds no code.
    """

    arguments: dict[str, Any]
