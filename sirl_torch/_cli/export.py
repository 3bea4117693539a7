"""The `sirl-export` command."""

import argparse
from pathlib import Path

from sirl_torch._base.errors import InputError, MissingExtraError


def main() -> None:
    """Export the run that the command line names. Bad input ends with exit status 2."""
    parser = _parser()
    arguments = parser.parse_args()

    # These load torch, which is slow. So help and typing errors are answered before them.
    from sirl_torch._cli.networks import load_with_own_code
    from sirl_torch.io.export.writing import export

    code_folders = [*arguments.config_dir, Path.cwd()]
    try:
        result = load_with_own_code(Path(arguments.run), code_folders)
        path = export(
            result,
            arguments.output,
            name=arguments.name,
            force=arguments.force,
            dtype=arguments.dtype,
            memory=arguments.memory,
        )
    except (InputError, MissingExtraError, OSError) as error:
        parser.exit(2, f"sirl-export: {error}\n")
    print(f"wrote {path} (verdict: {result.verdict})")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sirl-export",
        description="Write a run's controller, with its set point, scaling and limits.",
        epilog="Example: sirl-export runs/my_run controller.h",
    )
    parser.add_argument("run", help="a run folder")
    parser.add_argument("output", help="a .h (C99), .onnx or .pt2 (torch.export) file")
    parser.add_argument("--name", default="sirl_controller", help="the C function's name")
    parser.add_argument("--dtype", choices=["float64", "float32"], help="the precision throughout")
    parser.add_argument(
        "--memory", action="store_true", help="give any controller a memory, for bad readings"
    )
    parser.add_argument("--force", action="store_true", help="export even a failed run")
    parser.add_argument(
        "--config-dir",
        type=Path,
        action="append",
        default=[],
        help="a folder with the classes that the run's config names",
    )
    return parser
