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

    def __setattr__(self, name: str, value: Any) -> None:
        # A checkpoint must rebuild the child that is assigned, and not the one that it replaced.
        replaced = self.__dict__.get("_modules", {}).get(name)
        super().__setattr__(name, value)
        for key, argument in self.__dict__.get("arguments", {}).items():
            if replaced is not None and argument is replaced:
                self.arguments[key] = value
