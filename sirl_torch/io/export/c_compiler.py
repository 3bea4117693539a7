"""This machine's C compiler, if it has one that works."""

import ctypes
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

_LEAST_PROGRAM = "#include <math.h>\ndouble sirl_probe(double x) { return sin(x); }\n"

# These are the declarations that a header makes with its name, and a use of its function.
_DECLARATIONS = """#include <math.h>
typedef struct {{ double memory[1]; }} {name}_state;
static inline int {name}(const double *x, double *u) {{ return x == u; }}
int sirl_probe(double *u) {{ return {name}(u, u); }}
"""
_FREE_NAME = "sirl_checked"


def find_compiler() -> str | None:
    """The path of `cc`, or None if there is none that can build a library to load here.

    On macOS without the developer tools, for one, `cc` only prints how to get them.
    """
    compiler = shutil.which("cc")
    if compiler is None:
        return None
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        try:
            build_library(compiler, Path(folder), _LEAST_PROGRAM)
        except (OSError, subprocess.CalledProcessError):
            return None
    return compiler


def build_library(compiler: str, folder: Path, source: str) -> ctypes.CDLL:
    """Compile C99 source in `folder`, and load the result."""
    (folder / "run.c").write_text(source)
    command = [compiler, "-std=c99", "-shared", "-fPIC", "run.c", "-o", "run.so", "-lm"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return ctypes.CDLL(str(folder / "run.so"))


def refuses_name(name: str) -> bool:
    """Whether `cc` fails on a header of this name but not of another, as C or as C++."""
    compiler = shutil.which("cc")
    if compiler is None:
        return False
    return any(
        not _accepts(compiler, language, name) and _accepts(compiler, language, _FREE_NAME)
        for language in ("c", "c++")
    )


@functools.cache
def _accepts(compiler: str, language: str, name: str) -> bool:
    """Whether the compiler, in its default dialect of the language, takes a header's name."""
    command = [compiler, "-fsyntax-only", "-x", language, "-"]
    source = _DECLARATIONS.format(name=name).encode()
    try:
        return subprocess.run(command, input=source, capture_output=True).returncode == 0
    except OSError:
        return False
