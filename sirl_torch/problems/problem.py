"""A control problem: plant, cost, region and limits."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.algebra import as_array
from sirl_torch._base.checks import flag, positive, vector
from sirl_torch._base.errors import InputError
from sirl_torch._base.modules import dtype_and_device_of
from sirl_torch.control.linear.riccati import LQWeights
from sirl_torch.control.stage import Stage
from sirl_torch.core.cost import Cost, QuadraticCost
from sirl_torch.core.equation import Advantage
from sirl_torch.core.plant import LinearPlant, Plant
from sirl_torch.core.region import Region
from sirl_torch.problems import arguments
from sirl_torch.problems.checker import is_affine
from sirl_torch.problems.formulation import Formulation
from sirl_torch.problems.games.disturbances import DisturbedCost, disturbed
from sirl_torch.problems.general_cost import Rate
from sirl_torch.problems.limits import as_limits, as_rate_limits, within
from sirl_torch.problems.optimum import Optimum, quadratic_optimum
from sirl_torch.problems.plants import CentredPlant
from sirl_torch.problems.trim import trim_of

_MOST_FOR_RICCATI = 200  # states; no learner takes more, and the solution would take minutes


class Problem(Formulation):
    """Minimise the integral of exp(-discount t) cost(x, u) from any state in the region.

    Region and limits are in the plant's own coordinates. Cost and optimum are functions of the
    deviations from `set_point` and `trim`.

    Args:
        plant: None when there are only logs.
        cost: A `Cost`, a formula in x1.. and u1.., or a function of x and u. By default x'x + u'u.
        region: (n, 2). By default the unit cube around the set point, or the span of a log.
        input_limits: A bound on |u|, or (m, 2).
        rate_limits: A bound on |du/dt|: one number, or (m,). It needs a `period` in `fit`.
        state_limits: As `input_limits`, for x. They add a barrier to the cost, and a filter to the
            inputs.
        safety_filter: False leaves that filter out.
        discount: In 1/s.
        set_point: (n,), by default zero.
        trim: (m,), the input that holds the set point. By default it is found by trials on the
            plant, or estimated from a log.
        track: Whether to add integral action and a reference.
        D: (n, q): dx/dt gains D d. The disturbances then count as the last q of `n_inputs`.
        k: In place of D, rows of formulas or a function from (..., n) to (..., n, q).
        attenuation: The cost gains -attenuation^2 d'd. With "auto", the least that can be met.
        players: In place of `cost`, a list of {"inputs": [numbers from 0], "cost": formula}.
        advantage: An `Advantage` of your own, in place of the paper's.
        stages: `Stage` modules of your own, which act between the actor and the limits.
        optimum: A known one, which only serves to report errors.
        state_names: For formulas and plots.
        input_names: Likewise.
        name: For the record.
        dtype: By default that of the plant's tensors, or float64.
        device: Likewise.

    Examples:
        >>> plant = sirl.LinearPlant([[0, 1], [2, 0]], [[0], [1]])
        >>> problem = sirl.Problem(plant, "x1**2 + u1**2", input_limits=8)
    """

    n_states: int
    n_inputs: int
    dtype_and_device: Tensor

    def __init__(
        self,
        plant: Plant | None,
        cost: Cost | Rate | str | None = None,
        region: Region | Any = None,
        *,
        input_limits: Any = None,
        rate_limits: Any = None,
        state_limits: Any = None,
        safety_filter: bool = True,
        discount: float = 0.0,
        set_point: Any = None,
        trim: Any = None,
        track: bool = False,
        D: Any = None,
        k: Any = None,
        attenuation: float | str | None = None,
        players: Sequence[Any] | None = None,
        advantage: Advantage | None = None,
        stages: Sequence[Stage] | None = None,
        optimum: Optimum | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        name: str = "custom",
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        if region is not None and not isinstance(region, Region):
            region = Region(region)
        self.n_states, self.n_inputs = n, m = arguments.sizes(plant, cost, region)
        self.dtype_and_device = like = dtype_and_device_of(plant).to(dtype=dtype, device=device)
        self.name, self.discount = str(name), positive("discount", discount, or_zero=True)
        self.plant = plant and arguments.with_dtype_and_device(plant, like)
        self.set_point_given, self.trim_given = set_point is not None, trim is not None
        set_point, trim = (0.0 if value is None else value for value in (set_point, trim))
        self.track, self.safety_filter = flag("track", track), flag("safety_filter", safety_filter)
        self.n_disturbances, self.attenuation = 0, None
        self.advantage = arguments.checked_advantage(advantage)
        self.stages = arguments.checked_stages(stages, n, m, like)
        self.set_point = vector("set_point", set_point, n).to(like)
        self.trim = vector("trim", trim, m).to(like)
        self.is_centred = not (vector("x", set_point, n).any() or vector("u", trim, m).any())
        self.region_given = region is not None
        self.region = (region or Region.cube(n).to(like).shifted(self.set_point)).to(like)
        self.input_limits = self.state_limits = None
        if input_limits is not None:
            self.input_limits = as_limits("input_limits", input_limits, m, like)
        if state_limits is not None:
            self.state_limits = as_limits("state_limits", state_limits, n, like)
            self.region = within(self.region, self.state_limits, self.set_point)
        self.state_names = arguments.names("state_names", state_names, "x", n)
        self.input_names = arguments.names("input_names", input_names, "u", m)
        self.rate_limits = None if rate_limits is None else as_rate_limits(rate_limits, m, like)
        if self.plant is not None and not self.trim_given and not like.is_meta:
            found = trim_of(self.plant, self.set_point, self.region, self.input_limits)
            vars(self).update(vars(self.with_trim(found)) if found.any() else {})
        if plant is not None or self.trim_given:
            self.check_trim()
        own = self.for_learners()
        room = arguments.room(own.input_limits, self.trim)
        self.cost = arguments.checked_cost(cost, players, own.region, room)
        self.affine = own.plant is None or is_affine(own.plant, own.region, room.clamp_max(1))
        if D is not None or k is not None or attenuation is not None:
            self._disturb(D, k, attenuation)
        if not self.safety_filter and self.state_limits is None:
            raise InputError("safety_filter", "has no effect without state_limits; leave it out")
        self.optimum = optimum or self._riccati_optimum()

    @property
    def curved(self) -> bool:
        """The opposite of `input_affine`."""
        return not self.input_affine

    @property
    def centred_region(self) -> Region:
        return self.region.shifted(-self.set_point)

    def for_learners(self) -> "Problem":
        """The same problem in deviations from the set point, with the optimum taken away."""
        problem = self.changed(optimum=None)
        if not self.is_centred:
            problem.plant = self.plant and CentredPlant(self.plant, self.set_point, self.trim)
            problem.region = self.centred_region
            if self.input_limits is not None:
                problem.input_limits = self.input_limits - self.trim[:, None]
            if self.state_limits is not None:
                problem.state_limits = self.state_limits - self.set_point[:, None]
            problem.set_point, problem.trim = 0 * self.set_point, 0 * self.trim
            problem.is_centred = True
        return problem

    def at_level(self, attenuation: Any) -> "Problem":
        """A zero-sum game at another level."""
        problem = self.changed(attenuation=attenuation, cost=self._cost_at(attenuation))
        return problem.changed(optimum=problem._riccati_optimum())

    def with_measured(self, names: Sequence[str], sizes: Tensor) -> "Problem":
        """With logged disturbances of these sizes: inputs that the policy must leave at zero."""
        problem, typical = copy.copy(self), self.natural_input()[0] ** 2 * self.cost.R[0, 0]
        if self.input_limits is None:
            problem.input_limits = as_limits(
                "input_limits", torch.inf, self.n_inputs, self.dtype_and_device
            )
        problem._extend(names, 0.0)
        problem.cost = DisturbedCost(self.cost, typical / sizes.square(), hostile=False)
        return problem

    def with_trim(self, trim: Tensor) -> "Problem":
        centred = not (self.set_point.any() or trim.any())
        return self.changed(
            trim=trim.to(self.dtype_and_device), trim_given=True, is_centred=centred
        )

    def allows(self, trim: Tensor) -> bool:
        """Whether this input is within the limits, or on one."""
        limits = self.input_limits
        if limits is None or limits.is_meta:
            return True
        return bool(((limits[:, 0] <= trim) & (trim <= limits[:, 1]))[: self.n_controls].all())

    def check_trim(self) -> None:
        if not self.allows(self.trim):
            raise InputError("input_limits", "must include the trim input (usually 0)")

    def admissible(self, x: Tensor) -> Tensor:
        """Any state may be a start, until a run has designed its safety filter."""
        return x

    def _disturb(self, D: Any, k: Any, attenuation: Any) -> None:
        if D is None and k is None:
            raise InputError("attenuation", "needs a disturbance; give its gain as D or k")
        if attenuation is None:
            raise InputError("attenuation", "is missing; give the level to meet, or auto")
        self.plant = disturbed(self.plant, D, k, self.region.points(16))
        size = self.plant.n_inputs - self.n_inputs
        self._extend([f"d{i + 1}" for i in range(size)], torch.inf)
        self.cost, self.attenuation = self._cost_at(attenuation), attenuation

    def _cost_at(self, attenuation: Any) -> Cost:
        level = 1.0 if attenuation == "auto" else positive("attenuation", attenuation)
        weights = self.dtype_and_device.new_full([self.n_disturbances], level**2)
        return DisturbedCost(self.control_cost, weights, hostile=True)

    def _extend(self, names: Sequence[str], bound: float) -> None:
        size = self.n_disturbances = len(names)
        self.n_inputs, self.input_names = self.n_inputs + size, (*self.input_names, *names)
        self.trim = torch.nn.functional.pad(self.trim, (0, size))
        if self.input_limits is not None:
            further = self.dtype_and_device.new_tensor([[-bound, bound]] * size)
            self.input_limits = torch.cat([self.input_limits, further])

    def _riccati_optimum(self) -> Optimum | None:
        plant, inner = self.plant, self.control_cost
        if type(plant) is not LinearPlant or type(inner) is not QuadraticCost:
            return None
        limited = any(
            own is not None for own in (self.input_limits, self.rate_limits, self.state_limits)
        )
        if limited or self.dtype_and_device.is_meta or self.n_states > _MOST_FOR_RICCATI:
            return None
        N = torch.zeros_like(plant.B)
        if inner.N is not None:
            N[:, : self.n_controls] = inner.N
        Q, R, cross = map(as_array, (inner.Q, self.cost.curvature, N))
        found = LQWeights(Q, R, cross, self.discount, self.n_controls).lqr(plant.A, plant.B)
        return found and quadratic_optimum(*found)
