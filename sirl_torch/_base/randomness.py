"""Explicit random streams. Draws are made on the CPU, so a seed means the same on any device."""

import hashlib

import torch
from torch import Tensor

from sirl_torch._base.checks import count


def stream(seed: int, purpose: str) -> torch.Generator:
    """A generator of its own for each purpose, so that one use never shifts another's draws."""
    digest = hashlib.sha256(f"{count('seed', seed, least=0)}/{purpose}".encode()).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest[:7], "little"))


def uniform(generator: torch.Generator, *shape: int) -> Tensor:
    """Uniform on [-1, 1]."""
    return 2 * torch.rand(shape, generator=generator, dtype=torch.float64) - 1


def normal(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64)
