"""Springs that follow a sine, which two exogenous states generate.

The linear spring's gain is set beside the discounted Riccati equation's, and the stiffening
spring's cost beside that of direct optimal control.
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import BSpline
from scipy.linalg import solve_continuous_are
from scipy.optimize import least_squares

import sirl_torch as sirl

# The cost is Q (position - reference)^2 + R u^2.
Q = 10.0
R = 0.1
DISCOUNT = 0.5
ERROR = np.array([[1.0, 0.0, -1.0, 0.0]])
COST = sirl.QuadraticCost(Q * ERROR.T @ ERROR, [R])
REGION = [[-1.5, 1.5], [-2, 2], [-1, 1], [-1, 1]]


def tracking_problem(plant):
    return sirl.Problem(plant, COST, REGION, discount=DISCOUNT, exogenous=[2, 3])


# The linear spring. A discount shifts the poles in the Riccati equation by half of itself.

A = np.array([[0, 1, 0, 0], [-1, -0.5, 0, 0], [0, 0, 0, 1], [0, 0, -1, 0]])
B = np.array([[0], [1], [0], [0]])
P = solve_continuous_are(A - DISCOUNT / 2 * np.eye(4), B, Q * ERROR.T @ ERROR, [[R]])
riccati_gain = B.T @ P / R

for verb in (sirl.fit, sirl.learn):
    linear = verb(tracking_problem(sirl.LinearPlant(A, B)))
    gain_error = abs(linear.K.numpy() - riccati_gain).max() / abs(riccati_gain).max()
    print(f"{verb.__name__}: {linear.verdict}, relative error of the gain {gain_error:.0e}")
    assert linear.verdict == "converged"
    assert gain_error < 1e-6

# The stiffening spring. After this many seconds, the discount leaves 5e-5 of the cost.

HORIZON = 20.0
STARTS = [[0, 0, 1, 1], [0, 0, 0, 1], [1, 0, -1, 0.5], [-1.5, 2, 0.5, -1], [1, 1, 1, 1]]


def spring_force(position, speed):
    return position + position**3 + 0.5 * speed


def cost_of(actor, start):
    """The discounted cost of the closed loop, by SciPy's integrator."""

    def derivative(t, y):
        position, speed, reference, slope, _ = y
        (u,) = actor(y[:4])
        cost = np.exp(-DISCOUNT * t) * (Q * (position - reference) ** 2 + R * u**2)
        return [speed, u - spring_force(position, speed), slope, -reference, cost]

    return solve_ivp(derivative, (0, HORIZON), [*start, 0], rtol=1e-6, atol=1e-8).y[-1, -1]


def least_cost(start):
    """Direct optimal control: the position is a cubic spline, from which the input follows."""
    knots = np.r_[0, 0, 0, HORIZON * np.linspace(0, 1, 80) ** 2, HORIZON, HORIZON, HORIZON]
    splines = BSpline(knots, np.eye(len(knots) - 4), 3)
    edges = HORIZON * np.linspace(0, 1, 1001) ** 2
    t = (edges[1:] + edges[:-1]) / 2
    weights = np.sqrt(np.diff(edges) * np.exp(-DISCOUNT * t))
    position, speed, acceleration = (splines(t, order) for order in range(3))
    reference = start[2] * np.cos(t) + start[3] * np.sin(t)
    # The start fixes the first two coefficients.
    fixed = [start[0], start[0] + start[1] * knots[4] / 3]

    def roots_of_costs(free):
        c = np.r_[fixed, free]
        u = acceleration @ c + spring_force(position @ c, speed @ c)
        return np.r_[Q**0.5 * weights * (position @ c - reference), R**0.5 * weights * u]

    return 2 * least_squares(roots_of_costs, np.zeros(len(knots) - 6), x_scale="jac").cost


plant = sirl.FormulaPlant(["x2", "-x1 - x1**3 - 0.5*x2", "x4", "-x3"], [[0], [1], [0], [0]])
problem = tracking_problem(plant)
least_costs = np.array([least_cost(start) for start in STARTS])


def worst_cost_ratio(name, actor):
    ratios = np.array([cost_of(actor, start) for start in STARTS]) / least_costs
    print(f"{name}: {ratios.min():.4f} to {ratios.max():.4f} times the least cost")
    return ratios.max()


polynomial = sirl.fit(problem, networks="polynomial")
deep = sirl.fit(problem, networks=sirl.make_networks(problem, "mlp", hidden=[8, 8]), episodes=800)
for name, result in {"polynomial": polynomial, "mlp": deep}.items():
    assert result.ok
    assert worst_cost_ratio(f"{name}, {result.verdict}", result.actor) < 1.02

# The linear spring's controller is the LQR of the stiffening one, and it is clearly worse.
assert worst_cost_ratio("linear", linear.actor) > 1.05
