"""Every method on the same problems, from zero weights where it can start there.

python benchmarks/methods.py
"""

from common import library, print_table

sirl = library()
PAPER = (
    sirl.Critic(sirl.Polynomial(2, 2, min_degree=2)),
    sirl.Actor(sirl.Formulas(2, ["x1*cos(2*x1)", "x1", "x2*cos(2*x1)", "x2"])),
)
# Each problem with its networks, and a stabilising gain for the methods that need one.
PROBLEMS = {
    "f16": ("quadratic", [[0, 0, 0]]),
    "unstable_third_order": ("quadratic", None),
    "benchmark": (PAPER, [[0, 2]]),
}
ITERATIONS = {
    "exploring": "a stabilising start",
    "exploring_recursive": "a stabilising start",
    "integral": "g, a stabilising start",
    "model_based": "f, g, a stabilising start",
}


def runs(problem, networks, gain):
    options = {"networks": networks, "engine": "eager"}
    restarts = sirl.Episodes(length=4)
    for name, law in (("gradient", sirl.Gradient()), ("least_squares", sirl.LeastSquares())):
        yield f"`law={name}`", "nothing", sirl.learn(problem, law=law, duration=60, **options)
        result = sirl.learn(problem, law=law, episodes=restarts, duration=60, **options)
        yield f"`law={name}`, restarts", "how to restart", result
    yield "`law=replay`", "nothing", sirl.learn(problem, duration=5, **options)
    batch = sirl.fit(problem, networks=networks, rounds=1)
    yield "`method=fit`", "how to restart", batch
    for method, needs in ITERATIONS.items():
        start = 1.5 * batch.K if gain is None else gain
        result = sirl.policy_iteration(
            problem, method=method, networks=networks, initial_gain=start
        )
        yield f"`method={method}`", needs, result


def rows():
    for name, (networks, gain) in PROBLEMS.items():
        for method, needs, result in runs(sirl.make_problem(name), networks, gain):
            measures = result.plant_seconds, result.peak_state, result.wall_seconds
            yield (
                f"`{name}`",
                method,
                needs,
                result.verdict,
                result.relative_policy_error,
                *measures,
            )


if __name__ == "__main__":
    header = ["Problem", "Method", "Must know", "Verdict", "Policy error", "Plant s", "Peak state"]
    print_table([*header, "Wall s"], rows())
