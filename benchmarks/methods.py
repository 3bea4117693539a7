"""Every method on the same problems, from zero weights or else the paper's first ones.

python benchmarks/methods.py
"""

from common import command_line, library, print_table

sirl = library()
PAPER = (
    sirl.Critic(sirl.Polynomial(2, 2, min_degree=2), weights=[1, 1, 1]),
    sirl.Actor(
        sirl.Formulas(2, ["x1*cos(2*x1)", "x1", "x2*cos(2*x1)", "x2"]),
        weights=[0.5, -0.5, -0.5, -0.5],
    ),
)
STABILISING = PAPER[0], sirl.Actor(PAPER[1].basis, weights=[0, 0, 0, -2])
# Each problem with its networks, and a stabilising gain for the methods that need one.
PROBLEMS = {
    "f16": ("quadratic", [[0, 0, 0]]),
    "benchmark": (PAPER, [[0, 2]]),
}
ITERATIONS = {
    "exploring": "a stabilising start",
    "exploring_recursive": "a stabilising start",
    "integral": "g, a stabilising start",
    "model_based": "f, g, a stabilising start",
    "value_iteration": "how to restart",
}
COMPARED = {
    "synchronous_pi": (sirl.SynchronousPolicyIteration, "f, g, a stabilising start"),
    "synchronous_irl": (sirl.SynchronousIRL, "g, a stabilising start"),
    "identifier": (sirl.ActorCriticIdentifier, "g, a stabilising start"),
    "q_learning": (sirl.LinearQLearning, "that it is linear"),
    "gradient": (sirl.Gradient, "nothing"),
    "least_squares": (sirl.LeastSquares, "nothing"),
}
# Every law with a rate gets the same plants and the same search, and is shown at its best.
RESTARTS, RATES = sirl.Episodes(length=2, parallel=4), [1e1, 1e2, 1e3, 1e4, 1e6]


def runs(problem, networks, gain):
    options = {"networks": networks, "episodes": RESTARTS, "window": 0.05, "duration": 30}
    for name, (make, needs) in COMPARED.items():
        if name != "q_learning" or networks == "quadratic":
            law = make(form="held") if name == "gradient" else make()
            start = {"networks": STABILISING} if networks is PAPER and "start" in needs else {}
            results = sirl.learn_batch(problem, law=law, rates=RATES, **options | start)
            yield f"`law={name}`", needs, min(results, key=lambda result: result.policy_error)
    yield "`law=replay`", "nothing", sirl.learn(problem, networks=networks, duration=5)
    batch = sirl.fit(problem, networks=networks, rounds=1)
    yield "`method=fit`", "how to restart", batch
    for method, needs in ITERATIONS.items():
        start = None if method == "value_iteration" else gain
        result = sirl.policy_iteration(
            problem, method=method, networks=networks, initial_gain=start
        )
        yield f"`method={method}`", needs, result


def rows():
    for name, (networks, gain) in PROBLEMS.items():
        for method, needs, result in runs(sirl.make_problem(name), networks, gain):
            yield (
                f"`{name}`",
                method,
                needs,
                result.verdict,
                result.relative_policy_error,
                result.plant_seconds,
            )


if __name__ == "__main__":
    command_line(__doc__).parse_args()
    header = ["Problem", "Method", "Must know", "Verdict", "Policy error", "Plant s"]
    print_table(header, rows())
