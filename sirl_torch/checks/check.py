"""What a check is, and what it finds."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from torch import nn

from sirl_torch.control.controller import Controller
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.source import Source


@dataclass(frozen=True)
class Finding:
    """What a check found."""

    passed: bool
    reason: str = ""
    advice: str = ""
    measures: dict[str, float] = field(default_factory=dict)


class Check(ABC):
    """A test of a learned controller."""

    @abstractmethod
    def __call__(
        self, task: ProblemTask, controller: Controller, critic: nn.Module, source: Source
    ) -> Finding:
        """Test the controller."""
