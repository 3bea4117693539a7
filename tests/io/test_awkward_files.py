"""Logs of topics, MATLAB's objects, and exports on machines that differ from this one."""

import os
import struct
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.io import savemat

import sirl_torch as sirl

T = np.arange(200) / 100


def topics(**signals):
    """A table with a row for each message. Each signal is a pair of times and values."""
    parts = [pd.DataFrame({"t": t, name: values}) for name, (t, values) in signals.items()]
    return pd.concat(parts).sort_values("t", kind="stable")


def test_topics_at_different_rates_are_merged():
    slow = T[2::4] + 0.003
    commands = ([0.0, 0.513, 1.0], [1.0, 3.0, -1.0])
    data = sirl.from_frame(topics(x1=(T, 2 * T), x2=(slow, -slow), u1=commands))
    np.testing.assert_allclose(data.times, slow)
    np.testing.assert_allclose(data.states, np.c_[2 * slow, -slow])
    # The command of 3 comes a quarter of the way through the step from 0.503 s to 0.543 s.
    np.testing.assert_allclose(data.inputs[11:14, 0], [1, 0.25 * 1 + 0.75 * 3, 3])
    assert data.first.sum() == 1
    assert "253 rows were merged into 50" in data.notes[0]


def test_outputs_are_not_merged_with_what_comes_later():
    frame = topics(a=(T + 0.005, T), b=(T, T), u1=([0.0], [1.0]))
    data = sirl.from_frame(frame, outputs=["b", "a"])
    np.testing.assert_allclose(data.states, np.c_[T[1:], T[:-1]])


def test_topics_of_the_same_time_give_the_plain_table():
    data = sirl.from_frame(topics(x1=(T, np.sin(T)), u1=(T, np.cos(T)), x2=(T, T)))
    np.testing.assert_array_equal(np.c_[data.states, data.inputs], np.c_[np.sin(T), T, np.cos(T)])


def test_nothing_is_filled_in_across_a_silence_or_a_restart():
    heard = T[(T < 0.5) | (T > 1)]
    run = topics(x1=(T, T), x2=(heard + 0.001, heard), u1=([0.0], [1.0]))
    no_command = topics(x1=(T, T), x2=(T, T))
    data = sirl.from_frame(pd.concat([run.assign(episode=0), no_command.assign(episode=1)]))
    assert not ((data.times > 0.5) & (data.times < 1)).any()
    assert (data.times.diff() > 0).all()


def test_a_wild_time_in_a_file_leaves_a_gap():
    times = np.where(T == 1, 1e6, T)
    data = sirl.from_frame({"t": times, "x1": T, "u1": T})
    assert (len(data), data.first.sum()) == (199, 2)
    assert "spikes" in data.notes[0]


def test_a_guessed_encoding_is_told(tmp_path):
    (tmp_path / "log.csv").write_bytes("20 °C\nt,x1,u1\n0,1,1\n1,2,1\n2,3,1\n".encode("cp1252"))
    assert "cp1252" in sirl.read_log(tmp_path / "log.csv").notes[0]
    assert sirl.read_log(tmp_path / "log.csv", encoding="cp1252").notes == []


def append_object(path, name):
    """Add a variable of MATLAB's opaque class, which SciPy cannot write, to a .mat file."""
    int8, uint32, matrix, opaque = 1, 6, 14, 17

    def element(kind, content):
        padded = content.ljust(8 * -(-len(content) // 8), b"\0")
        return struct.pack("<2I", kind, len(content)) + padded

    savemat(path.with_name("handle"), {"h": np.ones(6, np.uint32)}, appendmat=False)
    header_bytes = 128
    handle = path.with_name("handle").read_bytes()[header_bytes:]
    parts = [element(uint32, struct.pack("<2I", opaque, 0))]
    parts += [element(int8, text) for text in (name.encode(), b"MCOS", b"datetime")]
    with path.open("ab") as file:
        file.write(element(matrix, b"".join(parts) + handle))


def test_matlabs_objects_are_named_and_passed_over(tmp_path):
    path = tmp_path / "log.mat"
    savemat(path, {"x1": T, "u1": -T}, do_compression=True)
    append_object(path, "t")
    append_object(path, "operator")
    data = sirl.read_log(path, period=0.01)
    np.testing.assert_array_equal(data.states[:, 0], T)
    assert "t, operator" in data.notes[0]
    with pytest.raises(sirl.InputError, match="MATLAB objects"):
        sirl.read_log(path)


@pytest.fixture(scope="module")
def result():
    return sirl.fit(sirl.Problem(sirl.LinearPlant([[-1]], [[1]])))


@pytest.mark.parametrize("status", [0, 1])
def test_a_cc_that_compiles_nothing_is_no_compiler(result, tmp_path, monkeypatch, status):
    (tmp_path / "cc").write_text(f"#!/bin/sh\nexit {status}\n")
    (tmp_path / "cc").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    assert sirl.export(result, tmp_path / "law.h").exists()


@pytest.mark.parametrize("name", ["linux", "i386", "namespace", "xor", "std"])
def test_names_of_gnu_c_and_cpp_are_refused_with_no_compiler(result, tmp_path, monkeypatch, name):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(sirl.InputError, match="already means something"):
        sirl.export(result, tmp_path / "law.h", name=name)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["uint", "alloca", "select", "state"])
def test_a_name_of_the_c_library_is_refused_or_compiles(result, tmp_path, name):
    languages = [
        ["cc", "-fsyntax-only", "-x", language, tmp_path / "law.h"] for language in ("c", "c++")
    ]
    sirl.export(result, tmp_path / "law.h")
    installed = [command for command in languages if subprocess.run(command).returncode == 0]
    try:
        sirl.export(result, tmp_path / "law.h", name=name)
    except sirl.InputError as error:
        assert error.key == "name"
    for command in installed:
        subprocess.run(command, check=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["law.onnx", "law.pt2"])
def test_a_model_holds_no_path_of_this_machine(result, tmp_path, name):
    path = sirl.export(result, tmp_path / name, memory=True)
    content = path.read_bytes()
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            content += b"".join(map(archive.read, archive.namelist()))
    for folder in (tmp_path, Path(sirl.__file__).parent, Path(torch.__file__).parent):
        assert os.fsencode(folder) not in content
