"""Which runs are the seeds of one experiment, and which settings tell the experiments apart."""

import warnings
from collections.abc import Mapping, Sequence

from sirl_torch._base.errors import InputError, suggest
from sirl_torch.reporting.comparison.runs import ComparedRun
from sirl_torch.reporting.settings import DRAWN_KEYS, NO_SETTINGS, short_hash

# Settings as text, by dotted key. A key that is not set is left out.
Label = dict[str, str]

# These keys, and those under them, do not make another experiment. A member of a batch has its
# entries of `batch` under the keys of a single run.
_IGNORED_KEYS = (*NO_SETTINGS, "batch", "compare", "figures", "launcher")
# A value with a longer text than this, such as a matrix, is cut short in a label.
_LONGEST_VALUE = 40


def grouped(
    runs: Sequence[ComparedRun], by: Sequence[str] | None
) -> list[tuple[Label, list[ComparedRun]]]:
    """Each group's label and runs, in the order of their first runs."""
    settings = _comparable_settings(runs)
    if by is None:
        settings = [_without_ignored(of_run) for of_run in settings]
        settings = _without_drawn(settings, runs)
        keys = _telling_keys(settings)
    else:
        keys = list(by)
        settings = [_chosen(keys, *of_run) for of_run in zip(settings, runs, strict=True)]
        _refuse_unset_keys(keys, settings, runs)

    groups: dict[tuple[str | None, ...], list[ComparedRun]] = {}
    for of_run, run in zip(settings, runs, strict=True):
        groups.setdefault(tuple(map(of_run.get, keys)), []).append(run)
    if by is None and any(map(_repeats_a_seed, groups.values())):
        warnings.warn(
            "some runs have the same seed and the same recorded settings, and are counted as one "
            "group; if they differ, give compare a dict of the runs by name",
            stacklevel=3,
        )
    return [(_label(keys, values), members) for values, members in groups.items()]


def _comparable_settings(runs: Sequence[ComparedRun]) -> list[Label]:
    """Each run's settings, if possible from a record that all have, since their keys differ."""
    overrides = [run.overrides for run in runs]
    records = [[run.config for run in runs], [run.arguments for run in runs], overrides]
    # Within one sweep the overrides are all that differs, and they are in the user's own words.
    if len({run.sweep for run in runs}) == 1:
        records.insert(0, overrides)
    for record in records:
        if all(settings is not None for settings in record):
            return [_as_text(settings or {}) for settings in record]
    return [_as_text(run.own_settings) for run in runs]


def _as_text(settings: Mapping[str, object]) -> Label:
    return {key: _text(value) for key, value in settings.items() if value not in (None, "null")}


def _text(value: object) -> str:
    """A value in one spelling, so that 1000, 1000.0 and "1e3" are the same."""
    text = str(value)
    if not any(character.isdigit() for character in text):
        return text
    try:
        return f"{float(text):.15g}"
    except ValueError:
        return text


def _without_ignored(settings: Label) -> Label:
    return {key: value for key, value in settings.items() if key.split(".")[0] not in _IGNORED_KEYS}


def _without_drawn(settings: list[Label], runs: Sequence[ComparedRun]) -> list[Label]:
    """Leave out what may be drawn from the seed, except where it differs under the same seed."""
    others = [{key: each[key] for key in each if key not in DRAWN_KEYS} for each in settings]
    experiments = [frozenset(each.items()) for each in others]
    draws: dict[tuple[frozenset, object], set[tuple]] = {}
    for experiment, of_run, run in zip(experiments, settings, runs, strict=True):
        draw = tuple(map(of_run.get, DRAWN_KEYS))
        draws.setdefault((experiment, run.fields.get("seed")), set()).add(draw)
    not_by_seed = {experiment for (experiment, _), seen in draws.items() if len(seen) > 1}
    return [
        whole if experiment in not_by_seed else without
        for experiment, whole, without in zip(experiments, settings, others, strict=True)
    ]


def _telling_keys(settings: list[Label]) -> list[str]:
    """The keys that differ, without those whose difference follows from the keys above them.

    Two laws have different keys under `law`. So "law.rate" tells only if it differs for one law.
    Likewise a key does not tell if some methods lack it, and the others agree on it.
    """
    telling = []
    for key in dict.fromkeys(key for of_run in settings for key in of_run):
        names = key.split(".")
        keys_above = [".".join(names[:depth]) for depth in range(1, len(names))]
        values = {of_run[key] for of_run in settings if key in of_run}
        if len(values) == 1 and key != "method":
            keys_above.append("method")
        above = [tuple(map(of_run.get, keys_above)) for of_run in settings]
        with_key = zip(above, (of_run.get(key) for of_run in settings), strict=True)
        if len(set(with_key)) > len(set(above)):
            telling.append(key)
    return telling


def _chosen(keys: list[str], settings: Label, run: ComparedRun) -> Label:
    """The keys that the user chose, from whichever of the run's records has them."""
    known = _all_settings(run) | settings
    return {key: known[key] for key in keys if key in known}


def _all_settings(run: ComparedRun) -> Label:
    known = _as_text(run.own_settings) | _as_text(run.config or {})
    return known | _as_text({"seed": run.fields.get("seed")})


def _refuse_unset_keys(keys: list[str], settings: list[Label], runs: Sequence[ComparedRun]) -> None:
    for key in keys:
        if not any(key in of_run for of_run in settings):
            known = {name for run in runs for name in _all_settings(run)}
            raise InputError("by", f"no run has the setting {key!r}; {suggest(key, known)}")


def _repeats_a_seed(runs: list[ComparedRun]) -> bool:
    seeds = [run.fields["seed"] for run in runs if run.has_ended]
    return len(set(seeds)) < len(seeds)


def _label(keys: list[str], values: tuple[str | None, ...]) -> Label:
    pairs = zip(keys, values, strict=True)
    return {key: _shortened(value) for key, value in pairs if value is not None}


def _shortened(text: str) -> str:
    if len(text) <= _LONGEST_VALUE:
        return text
    ending = f"... {short_hash(text)}"
    return text[: _LONGEST_VALUE - len(ending)] + ending
