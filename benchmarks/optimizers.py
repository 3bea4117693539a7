"""What each optimiser reaches with a deep critic and actor on the paper's plant, from seed 0.

python benchmarks/optimizers.py
"""

from common import command_line, isolated, library, print_table

ROUTES = [
    "Levenberg-Marquardt",
    "Levenberg-Marquardt, no continuation",
    "Matrix-free",
    "Matrix-free, layers of 224",
    "L-BFGS",
    "Adam",
    "The paper's flow, with restarts",
]


def run(route):
    sirl = library()
    problem = sirl.make_problem("benchmark")
    networks = sirl.make_networks(problem, "mlp", hidden=[224 if "224" in route else 12] * 2)
    if "flow" in route:
        episodes = sirl.Episodes(length=2, parallel=16)
        result = sirl.learn(
            problem, networks=networks, episodes=episodes, window=0.025, duration=50, engine="eager"
        )
    else:
        optimizer = {
            "Levenberg-Marquardt": sirl.LevenbergMarquardt(),
            "Matrix-free": sirl.MatrixFree(batch=256 if "224" in route else 1024),
            "L-BFGS": sirl.TorchOptimizer(
                "LBFGS", iterations=100, batch=None, line_search_fn="strong_wolfe"
            ),
            "Adam": sirl.TorchOptimizer("Adam", lr=0.01),
        }[route.partition(",")[0]]
        options = {"continuation": "no continuation" not in route, "rounds": 1}
        result = sirl.fit(problem, networks=networks, optimizer=optimizer, **options)
    weights = sum(p.numel() for network in networks for p in network.parameters())
    return weights, result.verdict, result.value_error, result.policy_error, result.wall_seconds


if __name__ == "__main__":
    command_line(__doc__).parse_args()
    header = [
        "Optimiser",
        "Weights",
        "Verdict",
        "Value error",
        "Policy error",
        "Seconds",
        "Peak MB",
    ]
    measured = ((route, *isolated(run, route)) for route in ROUTES)
    print_table(header, ((route, *row, peak) for route, row, peak in measured))
