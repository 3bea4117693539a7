"""What every source of trajectories says about itself."""

from sirl_torch.sources.trajectories import Trajectories


class Source:
    """Solvers ask what a source can do, and never which kind it is.

    `data` holds the latest trajectories, `peak` the largest deviation of any state so far, and
    `notes` what the user should know of the data.
    """

    restarts = False  # whether it can run a policy from chosen states
    exact = False  # whether its windows are integrated, and not sampled with noise
    data: Trajectories

    def __init__(self) -> None:
        self.peak, self.notes = 0.0, list[str]()

    def keep(self, data: Trajectories) -> Trajectories:
        self.data, self.peak = data, max(self.peak, float(data.states.abs().max()))
        self.notes += data.notes
        return data


class Collected(Source):
    """Trajectories that `collect` made earlier."""

    exact = True

    def __init__(self, data: Trajectories) -> None:
        super().__init__()
        self.keep(data)
