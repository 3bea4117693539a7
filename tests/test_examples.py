import re

import pytest
from helpers import ROOT, python

EXAMPLES = ROOT / "examples"


def numbers(pattern, text):
    return [float(found) for found in re.findall(pattern + r" *([\d.]+)", text)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "core_only",
        "own_algorithm",
        "event_trigger",
        "event_triggered_learning",
        "concurrent_learning",
        "lyapunov_law",
    ],
)
def test_an_example_meets_the_bounds_that_it_asserts(name, tmp_path):
    python(EXAMPLES / f"{name}.py", cwd=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tracking", "reactor"])
def test_a_reference_is_tracked_as_the_example_asserts(name, tmp_path):
    python(EXAMPLES / f"{name}.py", cwd=tmp_path)


@pytest.mark.slow
def test_the_python_example():
    assert "converged: " in python(EXAMPLES / "python_only.py")


def test_a_plant_and_basis_plug_in_by_config(sirl):
    choices = "method=fit", "problem=van_der_pol", "networks=odd_and_even", "figures=false"
    done = sirl("--config-dir", EXAMPLES / "plugin", *choices)
    assert (done.status, done.out.split(":")[0]) == (0, "converged")
    assert "x1*x1*x2" in done.out


@pytest.mark.slow
def test_the_example_log_comes_from_its_script(tmp_path):
    python(EXAMPLES / "make_log.py", tmp_path / "log.csv")
    assert (tmp_path / "log.csv").read_text() == (EXAMPLES / "motor_log.csv").read_text()


@pytest.mark.slow
def test_the_cessna_holds_altitude_and_speed():
    output = python(EXAMPLES / "cessna.py")
    assert numbers("knots after", output)[0] < 60
    assert numbers("at most", output)[0] < 50  # feet


@pytest.mark.slow
def test_the_live_loop():
    learned, best = numbers(r"gain: \[\[", python(EXAMPLES / "live_loop.py"))
    assert learned == pytest.approx(best, rel=1e-3)


@pytest.mark.slow
def test_the_last_layer_adapts():
    residuals = numbers(r"strength 0.6 +residual", python(EXAMPLES / "learned_basis.py"))
    assert residuals[-1] < residuals[0] / 10


@pytest.mark.slow
@pytest.mark.parametrize("name", ["papers_algorithm", "convex_critic"])
def test_a_hand_written_loop_finds_the_policy(name, tmp_path):
    output = python(EXAMPLES / f"{name}.py", cwd=tmp_path)
    assert numbers("relative policy error:", output)[0] < 0.05


@pytest.mark.slow
def test_a_law_of_ones_own_is_tuned():
    residuals = numbers("after learning:", python(EXAMPLES / "own_law.py"))
    assert residuals[-1] < residuals[0] / 2


@pytest.mark.slow
def test_tuned_exploration_learns_faster():
    assert numbers("equal energy:", python(EXAMPLES / "tune_exploration.py"))[0] > 1.2


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        page
        for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
        if "```python" in page.read_text()
    ],
    ids=lambda page: page.name,
)
def test_the_code_in_the_docs_runs(page, tmp_path):
    (tmp_path / "examples").symlink_to(EXAMPLES)
    if "heaters.csv" in page.read_text():
        python(EXAMPLES / "heater_board.py", tmp_path / "heaters.csv")
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    output = python("-c", "\n".join(blocks), cwd=tmp_path)
    assert re.search(r"^(converged|suboptimal)", output, re.MULTILINE)
    assert not re.search("under_excited|not_stabilizing|diverged", output)
