"""Rigs with noise, dead time and an operating point, and the truth about controllers on them.

python benchmarks/rigs.py
"""

from dataclasses import dataclass

import numpy as np
from common import command_line, library, print_table
from scipy.linalg import block_diag, expm, solve_discrete_are, solve_discrete_lyapunov

sirl = library()


@dataclass
class Rig:
    """dx/dt = A x + B (u(t - delay samples) - trim + w) and y = set_point + C x + v, sampled.

    w and v are white, with deviations `load` and `noise`. A log's input is the trim, plus normal
    steps of deviation `amplitude` held for `hold` samples, less `feedback` (y - set_point).
    """

    A: list
    B: list
    C: list
    period: float
    Q: list
    R: list
    set_point: list
    trim: list
    load: float
    noise: list
    samples: int
    amplitude: float
    hold: int
    delay: int = 0
    feedback: list | None = None
    start: list | float = 0.0

    def sampled(self):
        """F, G and H with the delayed inputs as states, and the load's own input map."""
        (n, m), extra = np.shape(self.B), self.delay * len(self.R)
        step = expm(np.pad(np.c_[self.A, self.B], ((0, m), (0, 0))) * self.period)[:n]
        whole = block_diag(step, np.eye(extra))
        load = np.pad(step[:, n:], ((0, extra), (0, 0)))
        return whole[:, :-m], whole[:, -m:], np.pad(self.C, ((0, 0), (0, extra))), load

    def log(self, seed, *, as_states=False):
        random, (F, G, H, load) = np.random.default_rng(seed), self.sampled()
        shape = self.samples, len(self.R)
        u = self.amplitude * random.normal(size=shape).repeat(self.hold, 0)[: self.samples]
        y = self.noise * random.normal(size=(self.samples, len(H)))
        x, w = np.zeros(len(F)) + self.start, self.load * random.normal(size=shape)
        for k in range(self.samples):
            y[k] += H @ x
            if self.feedback is not None:
                u[k] -= np.dot(self.feedback, y[k])
            x = F @ x + G @ u[k] + load @ w[k]
        measured = {"states" if as_states else "outputs": y + self.set_point}
        times = self.period * np.arange(self.samples)
        return sirl.Trajectories(times, inputs=u + self.trim, **measured)

    def problem(self, **options):
        cost = sirl.QuadraticCost(self.Q, self.R)
        return sirl.Problem(None, cost, set_point=self.set_point, **options)

    def _closed(self, A, B, C, D):
        F, G, H, load = self.sampled()
        closed = np.block([[F + G @ D @ H, G @ C], [B @ H, A]])
        outputs, inputs = np.pad(H, ((0, 0), (0, len(A)))), np.c_[D @ H, C]
        return closed, np.r_[G @ D, B], np.pad(load, ((0, len(A)), (0, 0))), outputs, inputs

    def radius(self, controller):
        return np.abs(np.linalg.eigvals(self._closed(*controller)[0])).max()

    def cost(self, controller, bias=None):
        """The mean cost under a linear controller (A, B, C, D) that adds `bias` to the trim."""
        if self.radius(controller) >= 1:
            return np.inf
        closed, sensed, load, outputs, inputs = self._closed(*controller)
        noise, D = np.diag(np.square(self.noise)), controller[3]
        spread = solve_discrete_lyapunov(
            closed, sensed @ noise @ sensed.T + self.load**2 * load @ load.T
        )
        bias = np.zeros(len(self.R)) if bias is None else bias
        rest = np.linalg.solve(np.eye(len(closed)) - closed, load @ bias)
        y = np.diag(outputs @ spread @ outputs.T) + (outputs @ rest) ** 2
        u = np.diag(inputs @ spread @ inputs.T + D @ noise @ D.T) + (inputs @ rest + bias) ** 2
        return y @ self.Q + u @ self.R

    def regulator(self):
        F, G, H, _ = self.sampled()
        P = solve_discrete_are(F, G, H.T @ np.diag(self.Q) @ H, np.diag(self.R))
        return P, np.linalg.solve(np.diag(self.R) + G.T @ P @ G, G.T @ P @ F)

    def lqg(self):
        (F, G, H, load), K = self.sampled(), self.regulator()[1]
        noise = np.diag(np.square(self.noise))
        S = solve_discrete_are(F.T, H.T, self.load**2 * load @ load.T, noise)
        L = S @ H.T @ np.linalg.inv(H @ S @ H.T + noise)
        keep = np.eye(len(F)) - L @ H
        return (F - G @ K) @ keep, (F - G @ K) @ L, -K @ keep, -K @ L

    def over_lqg(self, result):
        bias = result.trim.numpy() - self.trim
        return self.cost(matrices(result), bias) / self.cost(self.lqg())


def matrices(result):
    """(A, B, C, D) of a linear controller from y to u, at a fixed reference."""
    if result.controller.maps is None:
        m, p = result.K.shape
        return np.zeros((0, 0)), np.zeros((0, p)), np.zeros((m, 0)), -result.K.numpy()
    A, B, C, D = result.actor.maps.linear(result.K.numpy())
    return A, B[:, : B.shape[1] // 2], C, D[:, : D.shape[1] // 2]


RIGS = {
    "motor": Rig(
        A=[[0, 1, 0], [0, -2, 30], [0, -1, -40]], B=[[0], [0], [40]], C=[[1, 0, 0]],
        period=0.01, set_point=[0], trim=[0.2], Q=[10], R=[1], load=0.2, noise=[0.002],
        samples=6000, amplitude=1, hold=10, feedback=[[0.3]],
    ),
    "heaters": Rig(
        A=[[-0.012, 0.002, 0, 0], [0.002, -0.012, 0, 0], [0.06, 0, -0.06, 0], [0, 0.06, 0, -0.06]],
        B=[[0.007, 0], [0, 0.004], [0, 0], [0, 0]], C=[[0, 0, 1, 0], [0, 0, 0, 1]],
        period=3, delay=3, set_point=[45, 38], trim=[35, 40], Q=[4, 4], R=[0.01, 0.01], load=6,
        noise=[0.05, 0.05], samples=3000, amplitude=20, hold=15,
    ),
    "two_masses": Rig(
        A=[[0, 0, 1, 0], [0, 0, 0, 1], [-30, 20, -0.6, 0.1], [20, -20, 0.1, -0.1]],
        B=[[0], [0], [5], [0]], C=[[0, 1, 0, 0]],
        period=0.04, delay=2, set_point=[0.5], trim=[1], Q=[10], R=[1], load=0.3, noise=[0.004],
        samples=6000, amplitude=1, hold=4,
    ),
}  # fmt: skip


def row(name, rig):
    results = [sirl.fit(rig.problem(), rig.log(seed)) for seed in range(5)]
    ratios = [rig.over_lqg(result) for result in results]
    verdicts = ", ".join(sorted({f"`{result.verdict}`" for result in results}))
    return name, rig.samples, f"{np.median(ratios):.3f}", f"{max(ratios):.3f}", verdicts


if __name__ == "__main__":
    command_line(__doc__).parse_args()
    print_table(
        ["Rig", "Rows", "Cost over LQG, median", "Worst", "Verdicts"],
        (row(name, rig) for name, rig in RIGS.items()),
    )
