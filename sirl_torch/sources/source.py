"""What every source of trajectories has, and the three kinds of source."""

from sirl_torch.sources.trajectories import Trajectories


class Source:
    """Where an `Algorithm` or a `Check` gets its trajectories. A run makes it for you.

    There are three kinds, by how much say the caller has in the data.

    - Windows: a log (`Log`), or what `collect` made earlier (`Collected`). All that there is lies
      in `data`, and reading it spends nothing. Every source can be used in this way.
    - Episodes: a rig (`Environment`). Its `run` applies your policy for some steps, from states
      that the rig chooses, and spends the time that they take.
    - Restarts: a plant's simulator, or a model that was fitted to data (`Simulator`). It runs your
      policy or your inputs from any states that you choose, and spends the seconds of each run.

    Ask `restarts` and `exact` what a source can do. Its states and inputs are deviations from the
    set point and the trim. Only a rig's `data` is in the plant's own coordinates, since its trim
    may still be unknown.

    Attributes:
        restarts: Whether it can run from chosen states. If so, it is a `Simulator`.
        exact: Whether its data were integrated by a solver. If not, they are samples, with noise.
        data: The latest trajectories. A rig or a simulator has none until it has run an episode.
        peak: The largest magnitude of any state in the data so far.
        notes: What the user should know of the data, such as rows that were dropped.

    Examples:
        >>> def visited_states(source: sirl.Source, policy):
        ...     if isinstance(source, sirl.Simulator):
        ...         source.episodes(source.starts(100, torch.Generator()), policy)
        ...     return source.data.states
    """

    restarts = False
    exact = False
    data: Trajectories

    def __init__(self) -> None:
        self.peak = 0.0
        self.notes: list[str] = []

    def keep(self, data: Trajectories) -> Trajectories:
        """Make these trajectories the latest, update `peak` and `notes`, and return them."""
        self.data = data
        self.peak = max(self.peak, float(data.states.abs().max()))
        self.notes += data.notes
        return data


class Collected(Source):
    """A source of windows: the trajectories that `collect` made earlier, in deviations."""

    exact = True

    def __init__(self, data: Trajectories) -> None:
        super().__init__()
        self.keep(data)
