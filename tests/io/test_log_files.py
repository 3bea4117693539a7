"""Time columns, parts of a log, and files with no header or of other kinds."""

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import sirl_torch as sirl

ROWS = np.arange(20)
X = np.sin(ROWS).round(4)
U = np.cos(ROWS).round(4)


def read(tmp_path, name, times, **options):
    """Write X and U as CSV, beside a column of `times` with this name, and read them back."""
    pd.DataFrame({name: times, "x1": X, "u1": U}).to_csv(tmp_path / "log.csv", index=False)
    return sirl.read_log(tmp_path / "log.csv", **options)


def assert_read(data, step=0.5):
    """Assert that the data are X and U, `step` seconds apart."""
    np.testing.assert_allclose(data.steps(), step, rtol=1e-6)
    np.testing.assert_array_equal(np.c_[data.states, data.inputs], np.c_[X, U])


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize(
    ("name", "times"),
    [
        *((name, 500 * ROWS) for name in ("msec", "time_ms", "Time/ms", "millis", "timeMs")),
        ("TimeUS", 500_000 * ROWS),
        ("Time (sec)", 0.5 * ROWS),
        ("t [min]", ROWS / 120),
        ("timestamp", 1_700_000_000 + 0.5 * ROWS),
        ("timestamp", 1_700_000_000_000 + 500 * ROWS),
        ("%time", 1_700_000_000_000_000_000 + 500_000_000 * ROWS),
        ("%time", 0.5 * ROWS),
        ("time", [f"07:{0.5 * row:04.1f}" for row in ROWS]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_unit_of_time_is_read(tmp_path, name, times, named):
    assert_read(read(tmp_path, name, times, time=name if named else None))


def test_hours_and_minutes_cross_midnight(tmp_path):
    clock = pd.date_range("2024-01-01 23:50", periods=20, freq="min").strftime("%H:%M")
    assert_read(read(tmp_path, "time", clock), 60)
    assert_read(read(tmp_path, "time", [f"7:{row:02}" for row in ROWS], time_unit="s"), 1)


@pytest.mark.parametrize("name", ["t (ticks)", "time [fortnights]", "cycle"])
def test_an_unknown_unit_is_asked_for(tmp_path, name):
    with pytest.raises(sirl.InputError, match="time_unit"):
        read(tmp_path, name, 500 * ROWS, time=name)
    assert_read(read(tmp_path, name, 500 * ROWS, time=name, time_unit="ms"))


def test_a_period_and_a_span(tmp_path):
    assert_read(read(tmp_path, "other", ROWS, period=0.5))
    with pytest.raises(sirl.InputError, match=r"data\.period"):
        read(tmp_path, "other", ROWS)
    part = read(tmp_path, "t", 100 + 0.5 * ROWS, span=[1, 4])
    np.testing.assert_array_equal(part.states[:, 0], X[2:9])
    with pytest.raises(sirl.InputError, match=r"span.*0 to 9\.5 s"):
        read(tmp_path, "t", 0.5 * ROWS, span=[20, 30])


@pytest.mark.parametrize("head", ["", "Rig 4\n", "a{0}b{0}c\n"])
@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (" ", "."), ("\t", ","), (";", ",")])
def test_columns_by_number(tmp_path, head, delimiter, mark):
    rows = (delimiter.join(f"{v:.4f}" for v in row) for row in zip(U, 0.5 * ROWS, X, strict=True))
    (tmp_path / "log.dat").write_text(head.format(delimiter) + "\n".join(rows).replace(".", mark))
    assert_read(sirl.read_log(tmp_path / "log.dat", time=1, states=[2], inputs=[0]))


def test_a_workbook_with_a_title_and_other_sheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "log.xlsx", engine="openpyxl") as book:
        pd.DataFrame({"Operator": ["night shift"]}).to_excel(book, sheet_name="About")
        table = pd.DataFrame({"Time (ms)": 500 * ROWS, "x1": X, "u1": U})
        table.to_excel(book, sheet_name="Run", startrow=2, index=False)
    data = sirl.read_log(tmp_path / "log.xlsx")
    assert_read(data)
    assert "'Run'" in data.notes[0]


@pytest.mark.parametrize(("name", "block"), [("log.h5", 0), ("log.mat", 512)])
def test_hdf5_and_mat_7_3(tmp_path, name, block):
    with h5py.File(tmp_path / name, "w", userblock_size=block) as file:
        file.update({"run/t": 0.5 * ROWS[None], "run/x": X[None], "u1": U, "gain": [[3]]})
    data = sirl.read_log(tmp_path / name)
    assert_read(data)
    assert "gain" in data.notes[0]


def test_no_variable_of_a_mat_file_hides_another(tmp_path):
    path = tmp_path / "log.mat"
    savemat(path, {"a": {"t": 0.5 * ROWS, "x": X}, "b": {"x": -X}, "u": U, "fast": np.ones(500)})
    with pytest.raises(sirl.InputError, match=r"a\.x"):
        sirl.read_log(path)
    data = sirl.read_log(path, states=["a.x"])
    assert_read(data)
    assert "fast" in data.notes[0]
    savemat(path, {"t": ROWS, "x": np.c_[X, X], "x1": -X, "u": U})
    with pytest.raises(sirl.InputError, match="2 columns named"):
        sirl.read_log(path)
    savemat(path, {"t": ROWS, "x1": X, "x2": X[:5], "u": U})
    with pytest.raises(sirl.InputError, match="x2 has 5 rows"):
        sirl.read_log(path)


def test_hdf5_keeps_its_byte_order_and_its_unit(tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file.update({name: np.arange(5, dtype=">f8") for name in ("t", "x1", "u1")})
        file["t"].attrs["Units"] = np.bytes_("ms")
    np.testing.assert_allclose(sirl.read_log(tmp_path / "log.h5").times, 1e-3 * np.arange(5))


def test_parquet_keeps_an_even_index_in_its_metadata(tmp_path):
    index = pd.RangeIndex(0, 50, 10, name="time_ms")
    pd.DataFrame({"x1": range(5), "u1": range(5)}, index).to_parquet(tmp_path / "log.parquet")
    np.testing.assert_allclose(sirl.read_log(tmp_path / "log.parquet").times, 0.01 * np.arange(5))


def test_a_header_of_merged_cells(tmp_path):
    rows = [["u1", "t", "Tank", None], [None, None, "x1", "x2"], *([7, k, 1, 2] for k in range(4))]
    pd.DataFrame(rows).to_excel(tmp_path / "log.xlsx", header=False, index=False)
    data = sirl.read_log(tmp_path / "log.xlsx")
    assert data.states[0].tolist() == [1, 2]
    assert data.inputs[0].item() == 7


@pytest.mark.parametrize(("start", "seconds"), [(45_000.5, 1), (739_000.25, 60), (45_000.5, 0.5)])
def test_serial_days_are_not_taken_for_seconds(start, seconds):
    k = np.arange(9)
    signals = {"x1": np.arange(9.0), "u1": np.arange(9.0)}
    with pytest.raises(sirl.InputError, match="time_unit"):
        sirl.from_frame({"t": start + seconds * k / 86400, **signals})
    days = sirl.from_frame({"t": start + seconds * k / 86400, **signals}, time_unit="d")
    uptime = sirl.from_frame({"t": start + seconds * k / 100, **signals})
    assert days.seconds == pytest.approx(8 * seconds, rel=1e-5)
    assert uptime.seconds == pytest.approx(0.08 * seconds, rel=1e-5)


def test_too_many_lines_are_refused_before_they_are_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr("sirl_torch.io.logs.frames.MAX_ROWS", 100)
    (tmp_path / "log.csv").write_text('t,x1,u1\n"' + "1,2,3\n" * 1000)
    with pytest.raises(sirl.InputError, match="more than 100 rows"):
        sirl.read_log(tmp_path / "log.csv")
