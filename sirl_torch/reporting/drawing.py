"""What all figures share. They use no global state of Matplotlib's, and need no display."""

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

# Values are clipped to this size, so that arithmetic on the axes of a diverged run cannot overflow.
_LARGEST_VALUE = 1e150


def text(name: str) -> str:
    """A user's name, escaped so that Matplotlib does not read it as a formula."""
    return name.replace("$", r"\$")


def array(values: Tensor) -> np.ndarray:
    """A tensor as an array to plot, in which NaN is masked and huge values are clipped."""
    numbers = values.detach().cpu().double().numpy()
    return np.ma.masked_invalid(numbers.clip(-_LARGEST_VALUE, _LARGEST_VALUE))


def panels(columns: int = 1, rows: int = 1, *, sharex: bool = False) -> tuple[Figure, np.ndarray]:
    """A new figure with a grid of panels, and a flat array of the panels' `Axes`, row by row."""
    width_inches = 7.5 if columns == 1 else 4.6 * columns
    height_inches = 4 if rows == 1 else max(4.6, 1 + 1.4 * rows)
    figure = Figure(figsize=(width_inches, height_inches), dpi=100, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, sharex=sharex)
    return figure, grid.flatten()
