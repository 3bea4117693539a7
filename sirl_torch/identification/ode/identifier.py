"""Identifiers: ways to fit dx/dt = f(x, u) to measured steps.

`Identifier` is the base, and `SparseTerms` and `ModuleFit` are the built-in ones. Each gives an
ensemble of 1 + `folds` models. The first member is fitted to all steps. Each other one is fitted
to all but one fold, so that their spread shows the uncertainty.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from sirl_torch._base.checks import count, positive
from sirl_torch._base.errors import InputError, choice
from sirl_torch._base.layers import copy_of
from sirl_torch._base.modules import checked_call
from sirl_torch.identification.ode.collocation import Steps
from sirl_torch.identification.ode.fitting import AtRest, SparseRegression, member_masks
from sirl_torch.identification.ode.parameters import fit_parameters
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask

# A user's module is tried on this many states of the region before any plant time is spent.
_TRIAL_STATES = 16
# With more states than this, the default search has little room for any but the linear terms.
_MOST_STATES_FOR_TERMS = 24


class Identifier(ABC):
    """A way to fit an ODE to measured steps. Subclasses write `fit`.

    Give yours as `model=` to `fit`, `learn_environment` or `LiveLearner`. The controller is then
    learned on the fitted ODE, which the result holds as its `model`.

    A run folder stores the weights of the fitted modules, and never their code. To get them back,
    give `load(folder, model=...)` a module that is built like the one that `fit` returns.

    Args:
        folds: How many further models are fitted, each without one part of the steps.
        most_steps: Longer data are thinned to about this many steps, which bounds the work.

    Examples:
        >>> class Linear(torch.nn.Linear):
        ...     def forward(self, x, u):
        ...         return super().forward(torch.cat([x, u], -1))
        >>> class LinearRegression(sirl.Identifier):
        ...     def fit(self, data, task):
        ...         regressor = torch.cat([data.midpoints(None), data.inputs], -1)
        ...         model = Linear(task.n_states + task.n_inputs, task.n_states, bias=False)
        ...         model.weight.data = torch.linalg.lstsq(regressor, data.rates).solution.T
        ...         return model
        >>> learned = sirl.fit(problem, model=LinearRegression())
        >>> learned.K.round(decimals=3).tolist()
        [[1.0, 2.0]]
    """

    # A subclass whose constructor does not call this class's still has the defaults.
    folds = 4
    most_steps = 4000

    def __init__(self, *, folds: int = folds, most_steps: int = most_steps) -> None:
        super().__init__()
        self.folds = count("folds", folds, least=2)
        self.most_steps = count("most_steps", most_steps)

    @abstractmethod
    def fit(self, data: Steps, task: ProblemTask) -> nn.Module:
        """A model of the plant that made these steps.

        It is called once for each member of the ensemble, and again whenever there are new data.
        Gradients are enabled. Draw from a seed of your own, so that runs repeat.

        Args:
            data: The steps, in the plant's own coordinates. An angle may be off by whole turns.
            task: It has `n_states`, `n_inputs` and `region.angles`. `task.problem` has the set
                point, the trim and the region in the plant's own coordinates. Where the data show
                that the plant does not rest there, the first two are the nearest point of rest.

        Returns:
            A module from states (N, n) and inputs (N, m) to dx/dt, (N, n). It is copied. Its value
            at the set point and the trim is subtracted, so that they are an equilibrium.
        """

    def ensemble(self, data: Steps, task: ProblemTask) -> list[nn.Module]:
        """1 + `folds` models: one of all steps, and then one without each fold.

        Each maps states (..., n) and inputs that broadcast to (..., m) to dx/dt, (..., n), and is
        at rest at the set point and the trim. The arguments are those of `fit`.
        """
        subsets = [data]
        for number in range(self.folds):
            subsets.append(data.select(~data.fold(number, self.folds)))
        return [self._member(subset, task) for subset in subsets]

    def _member(self, data: Steps, task: ProblemTask) -> AtRest:
        """A checked copy of the module that `fit` gives, in the form that a checkpoint stores."""
        with torch.enable_grad():
            module = self.fit(data, task)
        name = f"{type(self).__name__}.fit"
        if not isinstance(module, nn.Module):
            raise InputError(
                "model",
                f"{name} returned {type(module).__name__}; return a torch.nn.Module whose "
                "forward(x, u) is dx/dt",
            )

        # Without a copy, a `fit` that trains one module again and again would give equal members.
        centre = _centre(task)
        module = copy_of(module).to(centre).eval()
        x, u = data.before, data.inputs
        checked_call("model", f"the module from {name}", module, x.shape, x, u)
        return module if isinstance(module, AtRest) else AtRest(module, centre)


class SparseTerms(Identifier):
    """dx/dt as a sum of a few terms, chosen by stepwise regression. It is what `model="ode"` fits.

    A term is a product of powers, sines, cosines, drag and dry friction of single states, and of
    at most one input.

    Args:
        passes: How often the fit is repeated. Each pass measures the noise anew.
        negligible_error: As a share of a state's usual dx/dt. A closer fit earns no more terms.
        simplest_terms: Every pass tries up to this many of the simplest terms, and the neighbours
            of those chosen so far.
        most_candidates: The terms that a pass tries for all states together, which bounds the work.
        most_terms: In the equation of one state.
        steps_per_term: An equation needs this many steps for each term beyond two.
        penalty: By how much a term must lower -2 log(likelihood), besides `penalty_per_complexity`.
            The best of a thousand useless terms lowers it by about 14.
        penalty_per_complexity: The same for each unit of a term's complexity, such as its degree.
        prior_deviation: The standard deviation of the prior on a term's weight, in units of the
            usual dx/dt.
        runners_up: All members but the first also get this many terms that were nearly chosen, so
            that the ensemble shows the uncertainty in the choice of terms.
        folds: As for `Identifier`.
        most_steps: As for `Identifier`.

    Examples:
        >>> learned = sirl.fit(problem, model=sirl.SparseTerms(most_terms=5))
        >>> learned.K.round(decimals=3).tolist()
        [[1.0, 2.0]]
    """

    def __init__(
        self,
        *,
        passes: int = 5,
        negligible_error: float = 1e-3,
        simplest_terms: int = 500,
        most_candidates: int = 12_000,
        most_terms: int = 40,
        steps_per_term: int = 8,
        penalty: float = 4.0,
        penalty_per_complexity: float = 4.0,
        prior_deviation: float = 5.0,
        runners_up: int = 4,
        folds: int = Identifier.folds,
        most_steps: int = Identifier.most_steps,
    ) -> None:
        super().__init__(folds=folds, most_steps=most_steps)
        self.passes = count("passes", passes)
        self.negligible_error = positive("negligible_error", negligible_error)
        self.simplest_terms = count("simplest_terms", simplest_terms)
        self.most_candidates = count("most_candidates", most_candidates)
        self.most_terms = count("most_terms", most_terms)
        self.steps_per_term = count("steps_per_term", steps_per_term)
        self.penalty = positive("penalty", penalty, or_zero=True)
        self.penalty_per_complexity = positive(
            "penalty_per_complexity", penalty_per_complexity, or_zero=True
        )
        self.prior_deviation = positive("prior_deviation", prior_deviation)
        self.runners_up = count("runners_up", runners_up, least=0)

    def fit(self, data: Steps, task: ProblemTask) -> nn.Module:
        """The sum of the terms that these steps call for."""
        return self._ensemble(data, _centre(task), task.region.angles)[0]

    def ensemble(self, data: Steps, task: ProblemTask) -> list[nn.Module]:
        """The terms are chosen once, from all steps. Each fold has its own weights for them."""
        if type(self).fit is not SparseTerms.fit:
            # A subclass's `fit` must not be passed over.
            return super().ensemble(data, task)
        return self._ensemble(data, _centre(task), task.region.angles)

    def fit_with_drift(self, data: Steps, angles: tuple[int, ...]) -> nn.Module:
        """A model that need not rest anywhere, as the search for an unknown trim needs one.

        Its terms are functions of the data's own coordinates. `angles` are the indices of the
        states that are angles.
        """
        origin = data.before.new_zeros(data.before.shape[1] + data.inputs.shape[1])
        return self.ensemble_with_drift(data.thinned(self.most_steps), origin, angles)[0]

    def ensemble_with_drift(
        self, data: Steps, centre: Tensor, angles: tuple[int, ...]
    ) -> list[nn.Module]:
        """An ensemble that need not rest anywhere, in the deviations from `centre`, (n + m,)."""
        return self._ensemble(data, centre, angles, at_rest=False)

    def _ensemble(
        self, data: Steps, centre: Tensor, angles: tuple[int, ...], *, at_rest: bool = True
    ) -> list[nn.Module]:
        """The ensemble whose terms are functions of the deviations from `centre`, (n + m,).

        `at_rest` says that dx/dt is known to be zero there. The members get the centre's dtype.
        """
        # Single precision cannot tell the terms apart.
        regression = SparseRegression(self, data.double(), centre.double(), angles, at_rest)
        members = regression.refit(previous_model=None)
        for _ in range(self.passes - 1):
            members = regression.refit(previous_model=members[0])
        return [member.to(centre) for member in members]


class ModuleFit(Identifier):
    """Fits the parameters of your module, by L-BFGS. A bare module as `model=` is fitted by this.

    Args:
        module: From states (N, n) and inputs (N, m) to dx/dt, (N, n), in the plant's own
            coordinates. Copies of it are fitted, and they start from its parameters.
        passes: How often the fit is repeated. Each pass measures the noise anew.
        iterations: The most that L-BFGS takes in each pass.
        negligible_error: As a share of a state's usual dx/dt. The noise is never taken to be less.
        folds: As for `Identifier`.
        most_steps: As for `Identifier`.

    Examples:
        >>> class Cart(torch.nn.Module):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.mass = torch.nn.Parameter(torch.tensor(2.0))
        ...     def forward(self, x, u):
        ...         return torch.stack([x[..., 1], u[..., 0] / self.mass], -1)
        >>> learned = sirl.fit(problem, model=sirl.ModuleFit(Cart(), passes=3))
        >>> round(learned.model.module.mass.item(), 3)
        1.0
    """

    def __init__(
        self,
        module: nn.Module,
        *,
        passes: int = 5,
        iterations: int = 100,
        negligible_error: float = 1e-3,
        folds: int = Identifier.folds,
        most_steps: int = Identifier.most_steps,
    ) -> None:
        super().__init__(folds=folds, most_steps=most_steps)
        if not isinstance(module, nn.Module):
            raise InputError(
                "module",
                f"got {type(module).__name__}; give a torch.nn.Module whose forward(x, u) is dx/dt",
            )
        self.module = module
        self.passes = count("passes", passes)
        self.iterations = count("iterations", iterations)
        self.negligible_error = positive("negligible_error", negligible_error)

    def fit(self, data: Steps, task: ProblemTask) -> nn.Module:
        """A copy of the module, held at rest at the set point and fitted to the steps."""
        centre = _centre(task)
        model = AtRest(copy_of(self.module).to(centre).eval(), centre)
        all_steps = torch.ones_like(data.seconds)
        for _ in range(self.passes):
            fit_parameters(model, data, all_steps, self.iterations, self.negligible_error)
        if not data.residuals(model).isfinite().all():
            raise InputError(
                "model", "gives NaN or infinity once fitted; start it nearer the truth"
            )
        return model

    def ensemble(self, data: Steps, task: ProblemTask) -> list[nn.Module]:
        """The other members start from the first, and so need only one pass each."""
        first = self._member(data, task)
        members: list[nn.Module] = [first]
        _, *fold_masks = member_masks(data, self.folds)
        for mask in fold_masks:
            member = copy_of(first)
            fit_parameters(member, data, mask, self.iterations, self.negligible_error)
            members.append(member)
        return members


def identifier_of(model: Identifier | nn.Module | str | None, problem: Problem) -> Identifier:
    """The identifier that a verb's `model` argument stands for, should an ODE be fitted."""
    if isinstance(model, Identifier):
        identifier = model
    elif isinstance(model, nn.Module):
        identifier = ModuleFit(model)
    else:
        if model is not None:
            choice("model", model, ("ode", "none"))
        if model == "ode" and problem.n_states > _MOST_STATES_FOR_TERMS:
            raise InputError(
                "model",
                f"the search for terms is slow and unreliable on {problem.n_states} states; leave "
                "model out, give a module of your own, or insist with SparseTerms()",
            )
        identifier = SparseTerms()

    if isinstance(identifier, ModuleFit):
        _check_module(identifier.module, problem)
    return identifier


def _check_module(module: nn.Module, problem: Problem) -> None:
    """Raise `InputError` unless the module gives a finite dx/dt over the region."""
    module = copy_of(module).to(problem.dtype_and_device).eval()
    x = problem.region.points(_TRIAL_STATES)
    u = problem.trim.expand(len(x), -1)
    checked_call("model", "its forward(x, u)", module, x.shape, x, u)


def _centre(task: ProblemTask) -> Tensor:
    """The set point and then the trim, (n + m,)."""
    return torch.cat([task.problem.set_point, task.problem.trim])
