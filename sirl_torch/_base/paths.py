"""Where the packaged config files are."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
_CONFIG_IN_A_WHEEL = _PACKAGE / "conf"
_CONFIG_IN_A_CHECKOUT = _PACKAGE.parent / "conf"

CONFIG_DIR = _CONFIG_IN_A_WHEEL if _CONFIG_IN_A_WHEEL.is_dir() else _CONFIG_IN_A_CHECKOUT
