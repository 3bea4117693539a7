"""A comparison's table: for a terminal, as CSV with every number, and as LaTeX for a paper."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sirl_torch._base.table import as_aligned_text, as_csv
from sirl_torch.reporting.comparison.group import OUTCOMES, Group
from sirl_torch.reporting.comparison.statistics import Spread

SPREADS = (
    "policy_error",
    "value_error",
    "residual",
    "time_to_threshold",
    "plant_seconds",
    "wall_seconds",
)
_NOTE = "Each entry is the median [lower quartile, upper quartile] over the runs."
_LATEX_ESCAPES = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # At the start of a row, LaTeX would read these as a part of the line break before it.
        "[": "{[}",
        "*": "{*}",
        "\n": " ",
        "\r": " ",
    }
)


@dataclass(frozen=True)
class Table:
    """A row for each group. The threshold is on the metric, and either may be None."""

    groups: Sequence[Group]
    metric: str | None
    threshold: float | None

    def text(self) -> str:
        lines = [as_aligned_text(self._short_rows(str, _plain_number)), _NOTE]
        if self._has("time_to_threshold"):
            lines.append(f"The time is that from which {self.metric} stays within the threshold.")
        return "\n".join(lines)

    def latex(self) -> str:
        heading, *rows = self._short_rows(_latex_text, _latex_number)
        lines = [
            f"% {_NOTE} It needs the package booktabs.",
            rf"\begin{{tabular}}{{{'l' * len(heading)}}}",
            r"\toprule",
            " & ".join(heading) + r" \\",
            r"\midrule",
            *(" & ".join(row) + r" \\" for row in rows),
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join(lines) + "\n"

    def csv(self) -> str:
        of_spreads = [f"{name}_{part}" for name in SPREADS for part in Spread._fields]
        heading = [*self._keys, "runs", *OUTCOMES, "metric", "threshold", "reached", *of_spreads]
        rows: list[Sequence[object]] = [heading]
        for group in self.groups:
            row: list[object] = [group.settings.get(key) for key in self._keys]
            row.append(len(group.runs))
            row += [group.verdicts.get(outcome, 0) for outcome in OUTCOMES]
            reached = None if group.time_to_threshold is None else group.reached
            row += [self.metric, self.threshold, reached]
            for name in SPREADS:
                row += getattr(group, name) or [None] * len(Spread._fields)
            rows.append(row)
        return as_csv(rows)

    @property
    def _keys(self) -> list[str]:
        return list(dict.fromkeys(key for group in self.groups for key in group.settings))

    def _has(self, name: str) -> bool:
        return any(getattr(group, name) is not None for group in self.groups)

    def _short_rows(
        self, text: Callable[[str], str], number: Callable[[float], str]
    ) -> list[list[str]]:
        """The heading and the rows for a reader, with text and numbers in the given notation."""
        columns = self._short_columns()
        heading = [*self._keys, "runs", *columns.values(), "verdicts"]
        rows = [[text(title) for title in heading]]
        for group in self.groups:
            row = [text(group.settings.get(key, "-")) for key in self._keys]
            row.append(str(len(group.runs)))
            row += [_entry(group, name, number) for name in columns]
            verdicts = ", ".join(f"{n} {verdict}" for verdict, n in group.verdicts.items())
            rows.append([*row, text(verdicts)])
        return rows

    def _short_columns(self) -> dict[str, str]:
        """The title of each spread that is shown. The residual stands in for unknown errors."""
        columns = {"policy_error": "policy error", "value_error": "value error"}
        if any(group.policy_error is None and group.residual for group in self.groups):
            columns["residual"] = "residual"
        if self._has("time_to_threshold"):
            columns["time_to_threshold"] = f"plant time to {self.threshold:g} (s)"
        else:
            columns["plant_seconds"] = "plant time (s)"
        return {name: title for name, title in columns.items() if self._has(name)}


def _entry(group: Group, name: str, number: Callable[[float], str]) -> str:
    spread = getattr(group, name)
    if spread is None:
        return "-"
    is_time_to_threshold = name == "time_to_threshold"
    if is_time_to_threshold and group.reached == 0:
        return "never"
    entry = number(spread.median)
    if len(group.runs) > 1:
        entry += f" [{number(spread.lower_quartile)}, {number(spread.upper_quartile)}]"
    if is_time_to_threshold and group.reached < len(group.runs):
        entry += f" ({group.reached} of {len(group.runs)})"
    return entry


def _plain_number(value: float) -> str:
    """Three digits near 1, and otherwise two and an exponent, as in 4.9e-5."""
    if not math.isfinite(value) or value == 0 or 0.01 <= abs(value) < 999.5:
        return f"{value:.3g}"
    digits, exponent = f"{value:.1e}".split("e")
    return f"{digits}e{int(exponent)}"


def _latex_number(value: float) -> str:
    if math.isinf(value):
        return r"$\infty$"
    digits, _, exponent = _plain_number(value).partition("e")
    return rf"${digits} \cdot 10^{{{exponent}}}$" if exponent else f"${digits}$"


def _latex_text(text: str) -> str:
    return text.translate(_LATEX_ESCAPES)
