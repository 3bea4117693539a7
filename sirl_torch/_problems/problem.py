"""A control problem: plant, cost, region and limits."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import as_tensor, flag, positive, shaped, vector
from sirl_torch._base.errors import InputError
from sirl_torch._problems.checker import check_plant, checked_call, tensor_options
from sirl_torch._problems.costs import Cost, QuadraticCost, quadratic_cost
from sirl_torch._problems.optimum import Optimum, riccati_optimum
from sirl_torch._problems.plants import CentredPlant, LinearPlant, Plant
from sirl_torch._problems.region import Region

_MOST_FOR_RICCATI = 200  # states; no learner takes more, and the solution would take minutes


class Problem:
    """Minimise the integral of exp(-discount t) (S(x) + u'Ru) from any state in the region.

    `plant` is None when there are only logs. The cost defaults to x'x + u'u, and the region to
    the unit cube around the set point (without a plant, to the span of the data).
    `input_limits` is a bound on |u|, or one [low, high] pair for each input. Region and limits
    are in the plant's own coordinates; cost and optimum are functions of the deviations from
    `set_point` and `trim`. Both default to zero, except that `fit` estimates the trim of a log.
    `track` asks for integral action and a reference. Dtype and device follow the plant's tensors
    unless they are given.
    """

    def __init__(
        self,
        plant: Plant | None,
        cost: Cost | None = None,
        region: Region | Any = None,
        *,
        input_limits: Any = None,
        discount: float = 0.0,
        set_point: Any = None,
        trim: Any = None,
        track: bool = False,
        optimum: Optimum | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        name: str = "custom",
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        if region is not None and not isinstance(region, Region):
            region = Region(region)
        self.n_states, self.n_inputs = n, m = _sizes(plant, cost, region)
        self.like = tensor_options(plant).to(dtype=dtype, device=device)
        self.name, self.discount = str(name), positive("discount", discount, or_zero=True)
        self.plant = plant and self._moved(plant)
        self.cost = self._moved(cost or quadratic_cost(n, m))
        self.set_point_given, self.trim_given = set_point is not None, trim is not None
        set_point, trim = (0.0 if value is None else value for value in (set_point, trim))
        self.track = flag("track", track)
        self.period: float | None = None  # for which inputs are held; `fit` sets it on its copy
        self.set_point = vector("set_point", set_point, n).to(self.like)
        self.trim = vector("trim", trim, m).to(self.like)
        self.is_centred = not (vector("x", set_point, n).any() or vector("u", trim, m).any())
        self.region_given = region is not None
        self.region = (region or Region.cube(n).to(self.like).shifted(self.set_point)).to(self.like)
        self.input_limits = None if input_limits is None else self._limits(input_limits)
        self.state_names = _names("state_names", state_names, "x", n)
        self.input_names = _names("input_names", input_names, "u", m)
        self._check()
        if plant is not None or self.trim_given:
            self.check_trim()
        self.optimum = optimum or self._riccati_optimum()

    def for_learners(self) -> "Problem":
        """The same problem in deviations from the set point, with the optimum taken away."""
        problem = copy.copy(self)
        problem.optimum = None
        if not self.is_centred:
            problem.plant = self.plant and CentredPlant(self.plant, self.set_point, self.trim)
            problem.region = self.region.shifted(-self.set_point)
            if self.input_limits is not None:
                problem.input_limits = self.input_limits - self.trim[:, None]
            problem.set_point, problem.trim = 0 * self.set_point, 0 * self.trim
            problem.is_centred = True
        return problem

    def with_trim(self, trim: Tensor) -> "Problem":
        problem = copy.copy(self)
        problem.trim, problem.trim_given = trim.to(self.like), True
        problem.is_centred = not (self.set_point.any() or trim.any())
        return problem

    def over(self, region: Region) -> "Problem":
        problem = copy.copy(self)
        problem.region = region
        return problem

    def allows(self, trim: Tensor) -> bool:
        """Whether the limits leave room on both sides of this input."""
        limits = self.input_limits
        if limits is None or limits.is_meta:
            return True
        return bool(((limits[:, 0] < trim) & (trim < limits[:, 1])).all())

    def check_trim(self) -> None:
        if not self.allows(self.trim):
            raise InputError("input_limits", "must lie on both sides of the trim input (usually 0)")

    def clip(self, u: Tensor) -> Tensor:
        limits = self.input_limits
        return u if limits is None else torch.clamp(u, *limits.unbind(1))

    def simulator(self) -> Plant:
        if self.plant is None:
            raise InputError("plant", "this needs a plant to simulate; with logs alone, use fit")
        return self.plant

    def natural_input(self) -> Tensor:
        """For each input, the size at which it costs as much as a typical state of the region."""
        typical = self.cost.state_cost(self.region.points(256) - self.set_point).mean()
        return (torch.where(typical > 0, typical, 1.0) / self.cost.R.diagonal()).sqrt().detach()

    def _moved(self, module: Any) -> Any:
        """The module on the problem's dtype and device. The caller's own is never changed."""
        tensors = [t for t in (*module.parameters(), *module.buffers()) if t.is_floating_point()]
        if all((t.dtype, t.device) == (self.like.dtype, self.like.device) for t in tensors):
            return module
        return copy.deepcopy(module).to(self.like)

    def _limits(self, value: Any) -> Tensor:
        limits = as_tensor("input_limits", value, finite=False)
        if limits.ndim < 2:
            bound = vector("input_limits", limits, self.n_inputs, finite=False)
            limits = torch.stack([-bound, bound], -1)
        limits = shaped("input_limits", limits, self.n_inputs, 2).to(self.like)
        if self.like.is_meta:
            return limits
        if bool((limits[:, 0] >= limits[:, 1]).any()):
            raise InputError("input_limits", "must lie on both sides of the trim, low before high")
        if bool((self.cost.R.diagonal().diag() != self.cost.R).any()):
            raise InputError("input_limits", "need a diagonal R; drop R's off-diagonal entries")
        return limits

    def _check(self) -> None:
        own = self.for_learners()
        x = torch.cat([0 * own.region.low[None], own.region.points(64)])[None]
        S = checked_call("cost", "S(x)", self.cost.state_cost, x.shape[:-1], x)[0].detach()
        if self.like.is_meta:
            return
        if S[0].abs() > 1e-6 * S.abs().max() or S.min() < -1e-6 * S.abs().max():
            raise InputError("cost", "S must be 0 at the set point and nowhere negative")
        u = torch.linspace(-1, 2, x.shape[1] * self.n_inputs).to(x).view(1, x.shape[1], -1)
        if not torch.allclose(self.cost(x, u), S + Cost.input_cost(self.cost, u)):
            raise InputError("cost", "must be S(x) + u'Ru; in a subclass, write only state_cost")
        if bool(((own.region.low > 0) | (own.region.high < 0)).any()):
            raise InputError("region", "must contain the set point (by default the origin)")
        if own.plant is not None:
            room = 1.0 if own.input_limits is None else own.input_limits.abs().amin(-1).clamp_max(1)
            check_plant(own.plant, own.region, input_range=room)

    def _riccati_optimum(self) -> Optimum | None:
        plant, cost = self.plant, self.cost
        if type(plant) is not LinearPlant or type(cost) is not QuadraticCost:
            return None
        if self.input_limits is not None or self.like.is_meta or self.n_states > _MOST_FOR_RICCATI:
            return None
        return riccati_optimum(plant.A, plant.B, cost.Q, cost.R, self.discount)


def _sizes(plant: Plant | None, cost: Cost | None, region: Region | None) -> tuple[int, int]:
    if cost is not None and not isinstance(cost, Cost):
        raise InputError("cost", f"got {type(cost).__name__}; give a Cost or a QuadraticCost")
    if isinstance(plant, Plant):
        n, m = plant.n_states, plant.n_inputs
    elif plant is not None:
        raise InputError("plant", "subclass Plant, or wrap a function in BlackBoxPlant")
    elif isinstance(cost, QuadraticCost):
        n, m = len(cost.Q), len(cost.R)
    elif cost is not None and region is not None:
        n, m = region.n_states, len(cost.R)
    else:
        raise InputError("cost", "without a plant, give a QuadraticCost, or a Cost and a region")
    if cost is not None:
        shaped("R", cost.R, m, m)
    if isinstance(cost, QuadraticCost):
        shaped("Q", cost.Q, n, n)
    if region is not None:
        shaped("region", region.bounds, n, 2)
    return n, m


def _names(key: str, names: Sequence[str] | None, letter: str, size: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{letter}{i + 1}" for i in range(size))
    if not isinstance(names, list | tuple) or len(set(names)) != size or len(names) != size:
        raise InputError(key, f"got {names!r}; give a list of {size} different names")
    return tuple(str(name) for name in names)
