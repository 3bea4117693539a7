"""Explicit random streams. Draws are made on the CPU, so a seed means the same on any device."""

import hashlib

import torch
from torch import Tensor

from sirl_torch._base.checks import count


def stream(seed: int, purpose: str) -> torch.Generator:
    """A generator for one purpose of a run, so that one use never shifts another's draws.

    The text of `purpose` is hashed into the generator's seed. Rewording it changes seeded results.
    """
    seed = count("seed", seed, least=0)
    digest = hashlib.sha256(f"{seed}/{purpose}".encode()).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest[:7], "little"))


def uniform(generator: torch.Generator, *shape: int) -> Tensor:
    """Draws that are uniform on [-1, 1], in float64."""
    return 2 * torch.rand(shape, generator=generator, dtype=torch.float64) - 1


def normal(generator: torch.Generator, *shape: int) -> Tensor:
    """Standard normal draws, in float64."""
    return torch.randn(shape, generator=generator, dtype=torch.float64)
