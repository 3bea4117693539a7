"""Keys of a problem that say the same thing in different ways.

This module does not import torch, so that the command line can use it before torch has loaded.
"""

from collections.abc import Mapping

# Each part of a problem can be given in several forms, and a form is a group of keys.
_FORMS_OF_EACH_PART: dict[str, list[tuple[str, ...]]] = {
    "plant": [("plant",), ("A", "B"), ("f", "g"), ("dynamics",), ("vehicles",)],
    "state cost": [("Q", "C", "feedthrough"), ("S",)],
    "whole cost": [("Q", "S", "R", "N", "C", "feedthrough"), ("cost",), ("players",)],
    "disturbance's gain": [("D",), ("k",)],
}


def displaced(changes: Mapping[str, object]) -> dict[str, None]:
    """The keys of a packaged problem that the user's `changes` take the place of, set to None.

    A user who gives `f` and `g`, for example, displaces the packaged `A` and `B`.
    """
    given = {key for key, value in changes.items() if value is not None}
    displaced_keys: list[str] = []
    for forms in _FORMS_OF_EACH_PART.values():
        unused_forms = [form for form in forms if given.isdisjoint(form)]
        if len(unused_forms) == len(forms):
            # The user has left this part as it is packaged.
            continue
        for form in unused_forms:
            displaced_keys.extend(form)
    return dict.fromkeys(displaced_keys)
