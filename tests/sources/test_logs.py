"""Reading logs, and learning from them."""

import contextlib

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import A3, B3, fit_log, linear_log, relative, riccati_gain, tensor
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.io import savemat

import sirl_torch as sirl

GAIN = riccati_gain(A3, B3)
T, X, U = (np.round(part, 6) for part in linear_log(40))
FRAME = pd.DataFrame(np.column_stack([T, X, U]), columns=["t", "x1", "x2", "x3", "u1"])
CLEAN = FRAME.to_csv(index=False, float_format="%.6f", lineterminator="\n")
HEADER, BODY = CLEAN.split("\n", 1)
WITH_UNITS = ["Time (ms)", "X1 [rad]", "X2", "X3", "U1"]


def assert_is_the_clean_log(data):
    np.testing.assert_allclose(data.times - data.times[0], T, atol=1e-9)
    np.testing.assert_array_equal(data.states, X)
    np.testing.assert_array_equal(data.inputs, U)
    assert data.first.sum() == 1


def stamped(form):
    """The clean log's file, with its times as dates in this format."""
    times = pd.Timestamp("2024-03-15 23:59:58") + pd.to_timedelta(T, unit="s")
    return FRAME.assign(t=times.strftime(form)).to_csv(index=False).encode()


SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16_bare": CLEAN.encode("utf-16-be"),
    "cp1252": f"Prüfstand 20 °C\n{CLEAN}".encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "decimal_commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "titles": f"Rig 4, run 2\n\nexported, today\n{CLEAN}".encode(),
    "units": f"{HEADER}\ns,rad,rad/s,A,V\n{BODY}".encode(),
    "units_in_names": FRAME.assign(t=1000 * T).to_csv(index=False, header=WITH_UNITS).encode(),
    "empty_rows": CLEAN.replace("\n", "\n\n,,,,\n").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "iso_times": stamped("%Y-%m-%dT%H:%M:%S.%f"),
    "local_times": stamped("%d.%m.%Y %H:%M:%S.%f"),
    "clock_times": stamped("%H:%M:%S.%f"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, form):
    (tmp_path / "log.csv").write_bytes(SAVED[form])
    assert_is_the_clean_log(sirl.read_log(tmp_path / "log.csv"))


def test_binary_formats_and_frames(tmp_path):
    FRAME.to_parquet(tmp_path / "log.parquet")
    np.savez(tmp_path / "log.npz", t=T, x=X, u=U)
    savemat(tmp_path / "log.mat", {"t": T, "x": X.T, "u1": U})
    savemat(tmp_path / "struct.mat", {"log": {name: FRAME[name].to_numpy() for name in FRAME}})
    for path in tmp_path.iterdir():
        assert_is_the_clean_log(sirl.read_log(path))
    assert_is_the_clean_log(sirl.from_frame(FRAME))
    assert_is_the_clean_log(sirl.from_frame(FRAME.set_index("t")))
    assert sirl.read_log(tmp_path).first.sum() == 4


def with_line(number, text):
    """The clean log's text, with one line replaced. The header is line 1."""
    lines = CLEAN.split("\n")
    lines[number - 1] = text
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("u1", "volts"), r"log\.csv: has no column 'u1'"),
        (CLEAN.replace("x2", "y"), "has no column 'x2'"),
        (with_line(7, "0.05,1,oops,1,1"), r"log\.csv, line 7: column 'x2' holds 'oops'"),
        (with_line(9, "0.01,1,1,1,1"), "line 9: time runs backwards"),
        (with_line(5, "0,03,1,5,1,5,1,5,1,5"), "line 5"),
        (f"{HEADER}\n0,1,1,1,1\n", "too few rows"),
        ("t;x1;u1\n1;1,234;1\n2;2,345;1\n3;3,456;1\n", "decimals or thousands"),
        ("", "empty"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_broken_file_is_explained(tmp_path, text, message):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(sirl.InputError, match=message):
        sirl.read_log(tmp_path / "log.csv")


def test_dropped_rows_are_counted_and_break_the_episode(tmp_path):
    (tmp_path / "log.csv").write_text(with_line(12, "0.1,,1,NaN,1"))
    data = sirl.read_log(tmp_path / "log.csv")
    assert "Dropped 1 rows" in data.notes[0]
    assert "line 12" in data.notes[0]
    assert (len(data), data.first.sum()) == (39, 2)


@pytest.mark.parametrize("limit", ["frames.MAX_ROWS", "reading.MAX_BYTES"])
def test_a_log_past_the_limit_is_refused(tmp_path, monkeypatch, limit):
    # The real limits are too large to reach in a test, and no public name sets them.
    monkeypatch.setattr(f"sirl_torch.io.logs.{limit}", 10)
    (tmp_path / "log.csv").write_text(CLEAN)
    with pytest.raises(sirl.InputError, match="limit"):
        sirl.read_log(tmp_path / "log.csv")


def test_too_short_a_log_says_how_much_is_needed():
    with pytest.raises(sirl.InputError, match="too few rows"):
        fit_log(sirl.Trajectories(T[:12], X[:12] - X[5], U[:12]))


def test_own_names_reach_the_formulas():
    t, x, u = linear_log()
    table = {"Clock": t, "angle": x[:, 0], "speed": x[:, 1], "amps": x[:, 2], "volts": u[:, 0]}
    data = sirl.from_frame(table, time="clock", states=["angle", "speed", "amps"], inputs=["volts"])
    result = fit_log(data)
    assert "volts = " in result.formulas()
    assert "angle*speed" in result.formulas()
    assert result.verdict == "converged"
    assert relative(result.K, GAIN) < 1e-3


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.slow
def test_two_noisy_minutes_give_the_gain_within_two_percent(seed):
    result = fit_log(sirl.Trajectories(*linear_log(12_000, noise=0.01, seed=seed)))
    assert result.ok
    assert relative(result.K, GAIN) < 0.02


@pytest.mark.slow
def test_instruments_remove_the_bias_of_noise():
    data = sirl.Trajectories(*linear_log(12_000, noise=0.03))
    plain, instrumented = (fit_log(data, window=0.16, instruments=use) for use in (False, True))
    assert relative(instrumented.K, GAIN) < relative(plain.K, GAIN) / 3


@pytest.mark.slow
def test_two_standard_deviations_cover_the_true_gain():
    results = [fit_log(sirl.Trajectories(*linear_log(6000, noise=0.02, seed=s))) for s in range(60)]
    scores = np.array([(result.K.numpy() - GAIN) / result.gain_std.numpy() for result in results])
    assert (abs(scores) < 2).mean() > 0.85
    assert 0.5 < (abs(scores) < 1).mean() < 0.85


@pytest.mark.parametrize("noise", [0, 0.01])
def test_pure_feedback_is_under_excited(noise):
    log = linear_log(600, noise=noise, gain=np.array([[0.5, -0.4, 0.2]]), excitation=0)
    assert fit_log(sirl.Trajectories(*log)).verdict == "under_excited"


def test_no_window_crosses_a_gap_or_an_unlabelled_restart():
    t, x, u = linear_log(1000)
    _, restarted_x, restarted_u = linear_log(1000, seed=1)
    t = np.r_[t, t + 10]
    x = np.r_[x, -3 * restarted_x]
    u = np.r_[u, -3 * restarted_u]
    kept = np.r_[0:300, 350:1500, 1503:2000]
    result = fit_log(sirl.Trajectories(t[kept], x[kept], u[kept]))
    assert relative(result.K, GAIN) < 1e-3
    assert "2 gaps" in result.notes[0]
    assert "1 jumps" in result.notes[1]


@pytest.mark.slow
def test_uneven_samples_of_a_smooth_input():
    def applied(t):
        return np.sin(np.multiply.outer(t, [0.4, 1.1, 2.3, 3.7, 5.9])).sum(-1)

    t = np.random.default_rng(0).uniform(0.004, 0.016, 3000).cumsum()
    path = solve_ivp(
        lambda t, x: A3 @ x + B3[:, 0] * applied(t), (0, t[-1]), [1, 0, 0], t_eval=t, rtol=1e-10
    )
    held, linear = (
        relative(fit_log(sirl.Trajectories(t, path.y.T, applied(t), hold=hold)).K, GAIN)
        for hold in ("held", "linear")
    )
    assert linear < 1e-3 < held


@pytest.mark.slow
def test_physical_units_and_a_set_point():
    t, x, u = linear_log(6000, noise=0.002)
    units = np.array([1e5, 1e-3, 1])
    point = np.array([2e6, 0.05, -3])
    problem = sirl.Problem(None, sirl.QuadraticCost(units**-2, [1e-4]), set_point=point, trim=[400])
    result = sirl.fit(problem, sirl.Trajectories(1e9 + t, point + x * units, 400 + 100 * u))
    assert result.verdict == "converged"
    assert relative(result.K.numpy() * units / 100, GAIN) < 0.01
    assert torch.equal(result.actor(tensor(point)), tensor([400]))


def test_a_log_that_is_mostly_at_rest_is_learned_from_where_it_moves():
    _, x, u = linear_log(1500)
    x, u = (np.pad(part, ((20_000, 0), (0, 0))) for part in (x, u))
    x += 0.002 * np.random.default_rng(0).normal(size=x.shape)
    result = fit_log(sirl.Trajectories(0.01 * np.arange(len(x)), x, u))
    assert result.ok
    assert relative(result.K, GAIN) < 0.05
    assert any("mostly at rest" in note for note in result.notes)


@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.text(',;\t "\n.-e:%x1\0é', max_size=4))))
@settings(max_examples=60)
@pytest.mark.slow
def test_a_mangled_file_is_read_or_explained(tmp_path_factory, edits):
    text = CLEAN
    path = tmp_path_factory.mktemp("log") / "log.csv"
    for place, insert in edits[:4]:
        text = text[:place] + insert + text[place + 2 :]
    path.write_text(text, encoding="utf-8")
    with contextlib.suppress(sirl.InputError):
        assert sirl.read_log(path).states.isfinite().all()
