"""Keys of a problem that say the same thing in different ways. Free of torch."""

from collections.abc import Mapping
from typing import Any

_ALTERNATIVES: list[list[tuple[str, ...]]] = [
    [("plant",), ("A", "B"), ("f", "g"), ("dynamics",), ("vehicles",)],
    [("Q", "C", "feedthrough"), ("S",)],
    [("Q", "S", "R", "N", "C", "feedthrough"), ("cost",), ("players",)],
    [("D",), ("k",)],
]


def displaced(changes: Mapping[str, Any]) -> dict[str, None]:
    """The keys of a packaged problem that the user's `changes` take the place of."""
    given = {key for key, value in changes.items() if value is not None}
    return {
        key: None
        for forms in _ALTERNATIVES
        if any(given.intersection(form) for form in forms)
        for form in forms
        if not given.intersection(form)
        for key in form
    }
