"""A control problem as its user states it: plant, cost, region and limits."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import flag, positive, vector
from sirl_torch._base.errors import InputError
from sirl_torch._base.modules import dtype_and_device_of, with_dtype_and_device
from sirl_torch.control.stage import Stage
from sirl_torch.control.stage_check import checked_stages
from sirl_torch.core.cost import Cost
from sirl_torch.core.equation import Advantage
from sirl_torch.core.plant import Plant
from sirl_torch.core.region import Region
from sirl_torch.problems import arguments
from sirl_torch.problems.checker import check_takes_no_time, is_affine
from sirl_torch.problems.exogenous import check_exogenous, checked_exogenous
from sirl_torch.problems.formulation import Formulation
from sirl_torch.problems.games import disturbances
from sirl_torch.problems.kind import RunningCost
from sirl_torch.problems.limits import as_limits, as_rate_limits, region_within, room_of_inputs
from sirl_torch.problems.optimum import Optimum, riccati_optimum
from sirl_torch.problems.plants import CentredPlant
from sirl_torch.problems.trim import trim_of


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
        exogenous: The states, counted from 0, that neither an input nor another state moves, such
            as those that generate a reference. They need not come to rest, and need a `discount`.
        D: (n, q): dx/dt gains D d. The disturbances then count as the last q of `n_inputs`.
        k: In place of D, rows of formulas or a function from (..., n) to (..., n, q).
        attenuation: The cost gains -attenuation^2 d'd. With "auto", the least that can be met.
        players: In place of `cost`, a list of {"inputs": [numbers from 0], "cost": formula}.
        advantage: An `Advantage` of your own, in place of the paper's. It must be that of `cost`.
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
    dtype_and_device: Tensor

    def __init__(
        self,
        plant: Plant | None,
        cost: Cost | RunningCost | str | None = None,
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
        exogenous: Sequence[int] | None = None,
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
        n_states, n_inputs = arguments.checked_sizes(plant, cost, region)
        self.n_states = n_states
        self.name = str(name)
        self.discount = positive("discount", discount, or_zero=True)
        self.track = flag("track", track)
        self.exogenous = checked_exogenous(exogenous, n_states)
        self.safety_filter = flag("safety_filter", safety_filter)
        self.advantage = arguments.checked_advantage(advantage)
        self.state_names = arguments.checked_names("state_names", state_names, "x", n_states)
        self.input_names = arguments.checked_names("input_names", input_names, "u", n_inputs)

        self._set_plant(plant, dtype, device)
        self.stages = checked_stages(stages, n_states, n_inputs, self.dtype_and_device)
        self._set_operating_point(set_point, trim, n_inputs)
        self._set_region(region)
        self._set_input_limits(input_limits, rate_limits, n_inputs)
        self._set_state_limits(state_limits)
        self._settle_trim()
        self._set_cost(cost, players)
        self.affine = self._plant_is_affine()
        if self.exogenous:
            check_exogenous(self.for_learners(), self.state_names, self.discount)
        if D is not None or k is not None or attenuation is not None:
            disturbances.make_zero_sum_game(self, D, k, attenuation)
        self.optimum = optimum or riccati_optimum(self)

    # These are the steps of `__init__`, in its order.

    def _set_plant(
        self, plant: Plant | None, dtype: torch.dtype | None, device: torch.device | str | None
    ) -> None:
        """The plant, so far without a disturbance, and the dtype and device of all tensors."""
        if plant is not None:
            check_takes_no_time(plant)
        self.dtype_and_device = dtype_and_device_of(plant).to(dtype=dtype, device=device)
        self.plant = None if plant is None else with_dtype_and_device(plant, self.dtype_and_device)
        self.n_disturbances = 0
        self.attenuation = None

    def _set_operating_point(self, set_point: Any, trim: Any, n_inputs: int) -> None:
        """Set point and trim, which are zero unless they are given."""
        self.set_point_given = set_point is not None
        self.trim_given = trim is not None
        set_point = vector("set_point", 0.0 if set_point is None else set_point, self.n_states)
        trim = vector("trim", 0.0 if trim is None else trim, n_inputs)
        self.is_centred = not (set_point.any() or trim.any())
        self.set_point = set_point.to(self.dtype_and_device)
        self.trim = trim.to(self.dtype_and_device)

    def _set_region(self, region: Region | None) -> None:
        self.region_given = region is not None
        if region is None:
            region = Region.cube(self.n_states).to(self.dtype_and_device).shifted(self.set_point)
        self.region = region.to(self.dtype_and_device)

    def _set_input_limits(self, limits: Any, rate_limits: Any, n_inputs: int) -> None:
        self.input_limits = None
        self.rate_limits = None
        if limits is not None:
            self.input_limits = as_limits("input_limits", limits, n_inputs, self.dtype_and_device)
        if rate_limits is not None:
            self.rate_limits = as_rate_limits(rate_limits, n_inputs, self.dtype_and_device)

    def _set_state_limits(self, limits: Any) -> None:
        """The state limits, to which the region shrinks."""
        self.state_limits = None
        if limits is not None:
            limits = as_limits("state_limits", limits, self.n_states, self.dtype_and_device)
            self.state_limits = limits
            self.region = region_within(self.region, limits, self.set_point)
        elif not self.safety_filter:
            raise InputError("safety_filter", "has no effect without state_limits; leave it out")

    def _settle_trim(self) -> None:
        """Find the trim by trials if it was not given, and check it against the limits."""
        if self.plant is None and not self.trim_given:
            # The trim will be estimated from a log.
            return
        if not self.trim_given and not self.dtype_and_device.is_meta:
            trim = trim_of(self.simulator(), self.set_point, self.region, self.input_limits)
            if trim.any():
                self._set_trim(trim)
        self.check_trim()

    def _set_trim(self, trim: Tensor) -> None:
        self.trim = trim.to(self.dtype_and_device)
        self.trim_given = True
        self.is_centred = not (self.set_point.any() or trim.any())

    def _set_cost(self, cost: object, players: object) -> None:
        centred = self.for_learners()
        input_room = room_of_inputs(centred.input_limits, self.trim)
        self.cost = arguments.checked_cost(cost, players, centred.region, input_room)

    def _plant_is_affine(self) -> bool:
        """Try the plant with inputs up to 1, or up to their limits. A log is taken to be affine."""
        centred = self.for_learners()
        if centred.plant is None:
            return True
        input_room = room_of_inputs(centred.input_limits, self.trim)
        return is_affine(centred.plant, centred.region, input_room.clamp_max(1))

    # These answer questions about the problem.

    @property
    def curved(self) -> bool:
        """The opposite of `input_affine`."""
        return not self.input_affine

    @property
    def centred_region(self) -> Region:
        """The region in deviations from the set point."""
        return self.region.shifted(-self.set_point)

    def allows(self, trim: Tensor) -> bool:
        """Whether the controls of this input, (m,), are within their limits, or on one."""
        if self.input_limits is None or self.input_limits.is_meta:
            return True
        low, high = self.input_limits.unbind(-1)
        is_within = (low <= trim) & (trim <= high)
        n_controls = len(is_within) - self.n_disturbances
        return bool(is_within[:n_controls].all())

    def check_trim(self) -> None:
        """Raise `InputError` unless the input limits allow the trim."""
        if not self.allows(self.trim):
            raise InputError("input_limits", "must include the trim input (usually 0)")

    def admissible(self, x: Tensor) -> Tensor:
        """The states x as starts. Any state may be one, until a run designs a safety filter."""
        return x

    # These give variants of the problem, and leave it as it is.

    def for_learners(self) -> "Problem":
        """The same problem in deviations from the set point, with the optimum taken away."""
        problem = self.changed(optimum=None)
        if self.is_centred:
            return problem
        if self.plant is not None:
            problem.plant = CentredPlant(self.plant, self.set_point, self.trim)
        if self.input_limits is not None:
            problem.input_limits = self.input_limits - self.trim[:, None]
        if self.state_limits is not None:
            problem.state_limits = self.state_limits - self.set_point[:, None]
        problem.region = self.centred_region
        problem.set_point = 0 * self.set_point
        problem.trim = 0 * self.trim
        problem.is_centred = True
        return problem

    def with_trim(self, trim: Tensor) -> "Problem":
        """The problem with this trim, (m,), which then counts as given."""
        problem = self.changed()
        problem._set_trim(trim)
        return problem

    def at_level(self, attenuation: Any) -> "Problem":
        """A zero-sum game at another attenuation level."""
        cost = disturbances.cost_at_level(self, attenuation)
        game = self.changed(attenuation=attenuation, cost=cost)
        return game.changed(optimum=riccati_optimum(game))

    def with_measured(self, names: Sequence[str], sizes: Tensor) -> "Problem":
        """The problem with logged disturbances of these sizes, which the policy leaves at zero."""
        return disturbances.with_logged_disturbances(self, names, sizes)
