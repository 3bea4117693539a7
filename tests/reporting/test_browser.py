"""A run's events, as TensorBoard's own page shows them in a browser."""

import os
import re
import shutil
import subprocess
import sys

import pytest

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]


@pytest.mark.slow
@pytest.mark.skipif(BROWSER is None and not os.environ.get("CI"), reason="needs chromium on PATH")
def test_tensorboard_shows_a_run(sirl, tmp_path):
    sirl("duration=3", "hydra.run.dir=my_run")
    serve = [
        "-m",
        "tensorboard.main",
        "--logdir=.",
        "--host=127.0.0.1",
        "--port=0",
        "--load_fast=false",
    ]
    with subprocess.Popen([sys.executable, *serve], stderr=subprocess.PIPE, text=True) as server:
        try:
            matches = (re.search(r"http://127\.0\.0\.1:\d+/", line) for line in server.stderr)
            address = next(filter(None, matches))[0]
            for attempt in range(3):  # the server reads the events while it starts
                options = (
                    f"--user-data-dir={tmp_path}/profile{attempt}",
                    "--virtual-time-budget=20000",
                )
                page = subprocess.run(
                    [BROWSER, *FLAGS, *options, "--dump-dom", address + "#timeseries"],
                    capture_output=True,
                    text=True,
                    timeout=120,
                ).stdout
                if "my_run" in page:
                    break
        finally:
            server.terminate()
    for text in ("my_run", "bellman", "hparams", "custom_scalars"):
        assert text in page
