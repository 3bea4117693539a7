"""Log JSBSim's Cessna 172, learn a hold of altitude and speed from that log alone, and fly it.

pip install ".[jsbsim]" && python examples/cessna.py [FIGURE.png]
"""

import sys

import jsbsim
import numpy as np

import sirl_torch as sirl

PERIOD, ALTITUDE, SPEED = 0.25, 4000.0, 85.0  # seconds, feet and knots
INPUTS = ["fcs/elevator-cmd-norm", "fcs/throttle-cmd-norm"]


class Cessna:
    """Trimmed in level flight. A fixed loop on the ailerons keeps its wings level."""

    def __init__(self, turbulence=0):
        jsbsim.FGJSBBase().debug_lvl = 0
        self.fdm = fdm = jsbsim.FGFDMExec(None)
        fdm.load_model("c172p")
        fdm.disable_output()
        fdm["ic/h-sl-ft"], fdm["ic/vc-kts"] = ALTITUDE, SPEED
        fdm.run_ic()
        fdm["propulsion/set-running"], fdm["fcs/mixture-cmd-norm"] = -1, 0.87
        fdm["simulation/do_simple_trim"] = 1
        self.trim, self.aileron = (
            np.array([fdm[name] for name in INPUTS]),
            fdm["fcs/aileron-cmd-norm"],
        )
        if turbulence:  # MIL-F-8785C's Dryden spectrum; its severity 3 is "light"
            fdm["atmosphere/turb-type"] = 3
            fdm["atmosphere/turbulence/milspec/windspeed_at_20ft_AGL-fps"] = 25
            fdm["atmosphere/turbulence/milspec/severity"] = turbulence

    def read(self):
        """Altitude, airspeed and pitch angle."""
        names = "position/h-sl-ft", "velocities/vc-kts", "attitude/theta-deg"
        return np.array([self.fdm[name] for name in names])

    def hold(self, u):
        fdm = self.fdm
        fdm[INPUTS[0]], fdm[INPUTS[1]] = u
        for _ in range(round(PERIOD / fdm.get_delta_t())):
            bank = fdm["attitude/phi-rad"] + 0.3 * fdm["velocities/p-rad_sec"]
            fdm["fcs/aileron-cmd-norm"] = self.aileron - 2 * bank
            fdm.run()


def log(seconds=420, turbulence=2):
    """Random steps on both inputs, over a gentle hand that keeps the aircraft near its trim.

    The air is slightly rough, so that the controller learns which of its readings gusts upset.
    """
    plane, random, rows = Cessna(turbulence), np.random.default_rng(0), []
    level = plane.read()
    for k in range(round(seconds / PERIOD)):
        if k % 4 == 0:
            elevator = random.uniform(-0.1, 0.1)
        if k % 32 == 0:
            throttle = random.uniform(-0.25, 0.25)
        y = plane.read()
        hand = 0.01 * (y[2] - level[2]) + 0.0005 * (y[0] - level[0])
        u = plane.trim + np.array([hand + elevator, throttle])
        rows.append([k * PERIOD, *y, *u])
        plane.hold(u)
    t, y, u = np.split(np.array(rows), [1, 4], 1)
    names = {"state_names": ["altitude", "speed", "pitch"], "input_names": ["elevator", "throttle"]}
    return sirl.Trajectories(t[:, 0], outputs=y, inputs=u, **names), level


def learn(data, level):
    # One over the square of what is acceptable: 20 ft, 2 knots, 10 degrees; 0.1 of each input.
    cost = sirl.QuadraticCost(1 / np.array([20, 2, 10]) ** 2, [100, 100])
    limits = [[-0.3, 0.3], [0, 1]]
    return sirl.fit(
        sirl.Problem(None, cost, set_point=level, input_limits=limits, track=True), data
    )


def fly(result, reference, seconds, turbulence=0):
    """Altitude and speed less the reference, once a period."""
    plane, controller, errors = Cessna(turbulence), result.make_controller(), []
    for _ in range(round(seconds / PERIOD)):
        errors.append(plane.read()[:2] - reference[:2])
        plane.hold(controller.step(plane.read(), reference))
    return np.array(errors)


def draw(flights, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    panels = figure.subplots(2, 2, sharex="col")
    for column, (title, errors) in zip(panels.T, flights.items(), strict=True):
        for axes, values, label in zip(
            column, errors.T, ("altitude error (ft)", "speed error (kt)"), strict=True
        ):
            axes.plot(PERIOD * np.arange(len(values)), values)
            axes.set_ylabel(label)
            axes.grid(alpha=0.3)
        column[0].set_title(title)
        column[1].set_xlabel("time (s)")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    data, level = log()
    result = learn(data, level)
    print(result)
    climb = fly(result, level + np.array([100, 0, 0]), 120)
    rough = fly(result, level, 300, turbulence=3)
    settled = PERIOD * (1 + np.flatnonzero((abs(climb) > [10, 2]).any(1))[-1])
    print(f"the 100 ft step is within 10 ft and 2 knots after {settled:g} s")
    print(
        "in light turbulence it strays by at most {:.1f} ft and {:.1f} knots".format(
            *abs(rough).max(0)
        )
    )
    if len(sys.argv) > 1:
        draw({"A step of 100 ft": climb, "Light turbulence": rough}, sys.argv[1])
