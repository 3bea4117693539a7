"""The campaign's tables, its offending runs, and whether it has passed."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

import common

from verdicts.disguises import CHANGE_NOTHING
from verdicts.runs import CRASHED, REFUSED, Record

LEAST_RECOGNISED = 0.97
_VERDICTS = ("converged", "suboptimal", "under_excited", "not_stabilizing", "diverged")
_OUTCOMES = (*_VERDICTS, REFUSED, CRASHED)
_TABLES = ("route", "algorithm", "networks", "limits", "timing", "plant", "disguise")
_NUMBER = re.compile(r"(?<!\w)-?\d[\d.]*(e[-+]?\d+)?")


class Findings:
    """The runs that speak against the library.

    Attributes:
        changed: Pairs of a plain run and one in a disguise that should have changed nothing.
        missed: Good controllers that are no success.
    """

    def __init__(self, records: Sequence[Record]) -> None:
        self.false = [record for record in records if record.false]
        self.crashed = [record for record in records if record.outcome == CRASHED]
        self.good = [record for record in records if record.is_good]
        self.missed = [record for record in self.good if not record.ok]

        by_number = {record.number: record for record in records}
        self.pairs = [
            (by_number[record.number_of_plain_run], record)
            for record in records
            if record.disguise in CHANGE_NOTHING and record.number_of_plain_run in by_number
        ]
        self.changed = [
            (plain, other) for plain, other in self.pairs if plain.outcome != other.outcome
        ]

    @property
    def recognised(self) -> float:
        """The share of good controllers that are successes."""
        return 1 - len(self.missed) / max(1, len(self.good))

    @property
    def passed(self) -> bool:
        has_fault = self.false or self.crashed or self.changed
        return not has_fault and self.recognised >= LEAST_RECOGNISED

    def offending_runs(self) -> list[str]:
        """One line for each."""
        lines = [_line(f"false success ({record.false})", record) for record in self.false]
        for plain, other in self.changed:
            lines.append(_line(f"changed from {plain.outcome} in run {plain.number}", other))
        lines += [_line("good, but no success", record) for record in self.missed]
        return lines + [_line("exception", record) for record in self.crashed]

    def summary(self) -> str:
        return (
            f"{len(self.false)} false successes; {len(self.crashed)} exceptions; "
            f"{len(self.changed)} of {len(self.pairs)} verdicts changed by a disguise that changes "
            f"nothing; {self.recognised:.1%} of the {len(self.good)} good controllers are successes"
        )


def _title(record: Record) -> str:
    return (
        f"run {record.number} [{record.route}; {record.plant} plant; limits: {record.limits}; "
        f"{record.timing}; {record.disguise}]"
    )


def _line(fault: str, record: Record) -> str:
    # A traceback's last line names the exception.
    *_, reason = record.reason.strip().split("\n")
    truth = f" Truth: {record.truth}." if record.truth else ""
    return f"{_title(record)} {fault}.{truth} {record.outcome}: {reason}"


def print_run(record: Record) -> None:
    """All that is known of one run."""
    print(_title(record))
    print(f"algorithm: {record.algorithm}; networks: {record.networks}")
    print(f"{record.outcome}: {record.reason}")
    print(f"advice: {record.advice or 'none'}")
    for note in record.notes:
        print(f"note: {note}")
    print(f"truth: {record.truth or 'no controller'}")
    if record.false:
        print(f"false success: {record.false}")


def print_report(records: Sequence[Record]) -> None:
    for attribute in _TABLES:
        _print_outcomes(records, attribute)
    _print_limits(records, "source")
    _print_limits(records, "algorithm")
    _print_refusals(records)

    findings = Findings(records)
    print("", *findings.offending_runs(), sep="\n")
    minutes = sum(record.seconds for record in records) / 60
    print(f"\n{len(records)} runs in {minutes:.1f} minutes of one core: {findings.summary()}")


def _grouped(records: Sequence[Record], attribute: str) -> list[tuple[str, list[Record]]]:
    groups = defaultdict(list)
    for record in records:
        groups[getattr(record, attribute)].append(record)
    return sorted(groups.items())


def _print_outcomes(records: Sequence[Record], attribute: str) -> None:
    rows = []
    for name, group in _grouped(records, attribute):
        counts = Counter(record.outcome for record in group)
        findings = Findings(group)
        faults = [len(findings.false), len(findings.good), len(findings.missed)]
        seconds = sum(record.seconds for record in group) / len(group)
        rows.append([name, len(group), *(counts[each] for each in _OUTCOMES), *faults, seconds])
    header = [attribute.capitalize(), "Runs", *_OUTCOMES, "False", "Good", "Missed", "Mean s"]
    common.print_table(header, rows)


def _print_limits(records: Sequence[Record], attribute: str) -> None:
    """The runs with each kind of limit and of timing, where a zero shows a hole."""
    kinds = [*sorted({record.limits for record in records}), "period", "track"]
    rows = []
    for name, group in _grouped(records, attribute):
        counts = Counter(record.limits for record in group)
        counts.update(record.timing for record in group)
        rows.append([name, *(counts[kind] for kind in kinds)])
    common.print_table([attribute.capitalize(), *kinds], rows)


def _print_refusals(records: Sequence[Record]) -> None:
    by_message = defaultdict(list)
    for record in records:
        if record.outcome == REFUSED:
            by_message[_NUMBER.sub("#", record.reason)].append(str(record.number))
    rows = [[message, len(runs), ", ".join(runs)] for message, runs in by_message.items()]
    common.print_table(["Refusal", "Count", "Runs"], rows)
