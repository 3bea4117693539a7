"""Bytes of a single-precision controller on a Cortex-M4, with Debian's gcc-arm-none-eabi.

python benchmarks/footprint.py RUN_FOLDER ...
"""

import subprocess
import tempfile
from pathlib import Path

from common import command_line, library, print_table

MAIN = """#include "law.h"
static law_state state;
float y[64], reference[64], u[16];
int main(void) {
    law_reset(&state);
    law_resume(&state, y, u);
    return law_step(&state, y, reference, u);
}
"""
TARGET = "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"
STRICT = "-std=c99", "-Wall", "-Wdouble-promotion", "-Wfloat-conversion", "-Werror"
BARE = (
    "-Os",
    "-fstack-usage",
    "-nostartfiles",
    "--specs=nano.specs",
    "-Wl,--gc-sections,--entry=main",
)


def linked(folder):
    """A program that steps the folder's law.h, with only what it needs of the C library."""
    (folder / "board.c").write_text(MAIN)
    command = ["arm-none-eabi-gcc", *TARGET, *STRICT, *BARE, "board.c", "-o", "board.elf", "-lm"]
    subprocess.run(command, cwd=folder, check=True)
    return folder / "board.elf"


def row(run):
    sirl = library()
    result = sirl.load(run)
    with tempfile.TemporaryDirectory() as folder:
        sirl.export(result, Path(folder, "law.h"), name="law", dtype="float32")
        sizes = subprocess.check_output(["arm-none-eabi-size", linked(Path(folder))], text=True)
        usage = "".join(file.read_text() for file in Path(folder).glob("*.su"))
    stack = sum(int(line.split()[-2]) for line in usage.splitlines())
    return Path(run).name, int(sizes.split()[6]), 4 * result.controller.memory_size, stack


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("folders", nargs="+")
    print_table(
        ["Run", "Code and constants", "State", "Stack"], map(row, parser.parse_args().folders)
    )
