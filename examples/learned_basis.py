"""Train once, then let only the last layers adapt when the plant changes in mid-run."""

import tempfile

import sirl_torch as sirl


class Drive(sirl.Plant):
    """A cubic spring, whose actuator can weaken."""

    def __init__(self):
        super().__init__(n_states=2, n_inputs=1)
        self.nominal = sirl.FormulaPlant(["x2", "-x1 - x1**3 - x2/2"], [["0"], ["2"]])
        self.strength = 1.0

    def forward(self, x, u):
        return self.nominal(x, self.strength * u)


def show(now, networks):
    residual = sirl.BellmanLoss(problem, sirl.collect(problem, episodes=200))(*networks).sqrt()
    print(f"t = {now:3.1f} s  strength {plant.strength}  residual {residual:.4f}")


class Weaken(sirl.Callback):
    def on_progress(self, run, progress):
        now, networks = float(progress.position[-1]), run.model.networks(progress.weights[0])
        show(now, networks)
        if now > 1.5 and plant.strength == 1.0:
            plant.strength = 0.6
            show(now, networks)


plant = Drive()
problem = sirl.Problem(plant)
with tempfile.TemporaryDirectory() as folder:
    sirl.fit(problem, networks="mlp", callbacks=[sirl.RunFolder(folder, figures=False)])
    trained = sirl.load(folder)

adapted = sirl.learn(
    problem,
    networks=sirl.learned_networks(*trained.networks, problem.region),
    law=sirl.LeastSquares(warm_up=0, forgetting=4.0),
    episodes=sirl.Episodes(length=2, parallel=16),
    window=0.02,
    duration=4.8,
    callbacks=[Weaken()],
)
print(f"gain before: {trained.K.numpy().round(3)}, after: {adapted.K.numpy().round(3)}")
print(f"{adapted.verdict}: {adapted.reason}")
