"""The problem of the paper's section II: a plant, a cost and a region."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from sirl_torch._base.errors import InputError
from sirl_torch.core.cost import Cost
from sirl_torch.core.equation import Advantage, BellmanEquation, QuadraticAdvantage
from sirl_torch.core.plant import Plant
from sirl_torch.core.region import Region


@dataclass(frozen=True, eq=False)
class Task:
    """Find the policy that minimises the integral of exp(-discount t) cost(x, u) over the region.

    The plant rests at x = 0 under u = 0. A task holds no known optimum, so no learner can read one.

    Attributes:
        plant: It is only simulated. It is None where there are only logs to learn from.
        cost: The running cost.
        region: The states from which a controller is wanted.
        discount: In 1/s. The paper's is zero.
        advantage: It takes the place of the paper's in the Bellman equation.
    """

    plant: Plant | None
    cost: Cost
    region: Region
    discount: float = 0.0
    advantage: Advantage | None = None

    @cached_property
    def n_states(self) -> int:
        return self.region.n_states

    @cached_property
    def n_inputs(self) -> int:
        return len(self.cost.R)

    @cached_property
    def dtype_and_device(self) -> Tensor:
        """An empty tensor with the dtype and device of all the task's tensors, for `.to(...)`."""
        return self.region.low.new_empty(0)

    @property
    def origin(self) -> Tensor:
        """The state x = 0."""
        return self.dtype_and_device.new_zeros(self.n_states)

    @property
    def equation(self) -> BellmanEquation:
        """The Bellman equation that the optimal value and policy satisfy."""
        if self.advantage is not None:
            return BellmanEquation(self.cost, self.advantage)
        return BellmanEquation(self.cost, QuadraticAdvantage(self.cost, self.constrain))

    def simulator(self) -> Plant:
        """The plant, for callers that cannot do without one."""
        if self.plant is None:
            raise InputError("plant", "this needs a plant to simulate; with logs alone, use fit")
        return self.plant

    def constrain(self, u: Tensor, x: Tensor) -> Tensor:
        """The allowed input nearest to u at the state x. The paper allows every input."""
        return u

    def apply(self, u: Tensor, x: Tensor) -> Tensor:
        """The input that reaches the plant when u is asked for at the state x."""
        return self.constrain(u, x)
