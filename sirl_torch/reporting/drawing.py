"""What all figures share. They use no global state of Matplotlib's, and need no display."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor


def text(name: str) -> str:
    """A user's name as text, not as Matplotlib's markup."""
    return name.replace("$", r"\$")


def array(values: Tensor) -> np.ndarray:
    return np.ma.masked_invalid(values.detach().cpu().double().numpy().clip(-1e150, 1e150))


def panels(columns: int = 1, rows: int = 1, **options: Any) -> tuple[Figure, Any]:
    size = (7.5 if columns == 1 else 4.6 * columns, 4 if rows == 1 else max(4.6, 1 + 1.4 * rows))
    figure = Figure(figsize=size, dpi=100, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options).flatten()
