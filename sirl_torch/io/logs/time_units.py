"""The unit of a column of times, from its name, its unit or its size."""

import re

import numpy as np

from sirl_torch._base.errors import InputError, choice

_NAMES = {
    1e-9: "ns nsec nsecs nano nanos nanosec nanosecond nanoseconds",
    1e-6: "us µs μs usec µsec μsec usecs micro micros microsec microsecond microseconds",
    1e-3: "ms msec msecs milli millis millisec millisecs millisecond milliseconds",
    1.0: "s sec secs second seconds sek",
    60.0: "min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    86400.0: "d day days",
}
_SERIAL_DAYS = (25_569, 73_051), (719_529, 767_011)  # 1970 to 2100, in Excel and in MATLAB
SECONDS = {name: size for size, names in _NAMES.items() for name in names.split()}
# Words for time itself, which leave the unit at seconds.
_PLAIN = {
    *("t", "time", "times", "timestamp", "stamp", "ts", "tout", "clock", "date", "datetime"),
    *("elapsed", "uptime", "runtime", "rel", "relative", "abs", "absolute", "sim", "simulation"),
    *("epoch", "unix", "utc", "zeit", "temps", "tiempo", "tempo", "tid", "tijd"),
}
_COUNTS = {
    *("tick", "ticks", "count", "counts", "counter", "cycle", "cycles", "sample", "samples"),
    *("index", "idx", "frame", "frames", "step", "steps", "row", "k", "n", "jiffies"),
}


def words(name: str) -> list[str]:
    """The parts of a name such as `Time/ms`, `time_ms` or `TimeUS`, in lower case."""
    parted = re.sub(
        r"(?<=[a-z])(?=[A-Z])|^((?i:timestamp|time))(?=(?i:[mun]s|msec)$)", r"\1 ", name
    )
    return re.findall(r"[^\W\d_]+", parted.lower())


def names_time(name: str) -> bool:
    """Whether a column is plainly one of times."""
    parts = words(name)
    if len(parts) == 1 and parts[0] in SECONDS:
        return len(parts[0]) > 2 or parts[0] == "ms"
    timely = [part for part in parts if part in ("t", "time", "timestamp")]
    return (
        bool(timely)
        and all(part in SECONDS or part in _PLAIN for part in parts)
        and (not re.search(r"\d", name))
    )


def _may_be_serial_days(start: float, values: np.ndarray) -> bool:
    """Whether they are dates of Excel or MATLAB, with a step that is round only if they are."""
    steps = np.diff(values[np.isfinite(values)])
    if not any(low < start < high for low, high in _SERIAL_DAYS) or not (steps > 0).any():
        return False

    def unevenness(step: float) -> float:
        return abs(float(f"{step:.2g}") / step - 1)

    step = float(np.median(steps[steps > 0]))
    return step < 1 and unevenness(86400 * step) < unevenness(step) - 1e-6


def unit_of(name: str, stated: str, given: str | None, values: np.ndarray) -> float:
    """Seconds for each unit. `stated` is the unit in brackets or in a row of units."""
    if given is not None:
        return SECONDS[choice("data.time_unit", str(given).lower(), SECONDS)]
    units = {SECONDS[word] for word in words(stated) or words(name) if word in SECONDS}
    if len(units) == 1:
        return units.pop()
    if not (units or words(stated) or _COUNTS & set(words(name))):
        start = np.nanmin(np.abs(values))
        # The time since 1970 has its own number of digits in each unit.
        for size in (1e-3, 1e-6, 1e-9):
            if 6e8 < start * size < 5e9:
                return size
        if start < 5e9 and not _may_be_serial_days(start, values):
            return 1.0
    raise InputError(
        "data.time_unit",
        f"the unit of the times in {name!r} is not known; set it to s, ms, us, ns, min, h or d, "
        "or give data.period if the column only counts samples",
    )
