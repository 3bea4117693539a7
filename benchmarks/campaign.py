"""Verdicts against the truth: random plants on every route, each plainly and in two disguises.

python benchmarks/campaign.py [RUNS] [--first N] [--only WORD] [--jobs N] [--records FILE]

`campaign.py 1 --first N` repeats run N, and prints its reason, its advice and the truth.

The exit status is 0 only if no success is false, nothing raises but a clear refusal, a disguise
that changes nothing changes no verdict, and at least 97 % of the good controllers are successes.
"""

import argparse
import multiprocessing
import sys
from collections.abc import Iterator
from pathlib import Path

from common import command_line
from verdicts.report import Findings, print_report, print_run
from verdicts.runs import Record, route_of, run


def arguments() -> tuple[argparse.Namespace, list[int]]:
    """What was asked for, and the numbers of those runs."""
    parser = command_line(__doc__)
    parser.add_argument("runs", nargs="?", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the number of the first run")
    parser.add_argument("--only", default="", help="of those runs, the ones whose route has a word")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument(
        "--records",
        type=Path,
        help="each run is appended to this file; those that it holds are reported, not run again",
    )
    asked = parser.parse_args()
    if asked.first < 0 or asked.jobs < 1:
        parser.error("--first must be at least 0, and --jobs at least 1")
    numbers = range(asked.first, asked.first + asked.runs)
    chosen = [number for number in numbers if asked.only in route_of(number).name]
    if not chosen:
        parser.error("no run is left; ask for more, or give --only a word from a route's name")
    return asked, chosen


def stored_records(path: Path | None) -> dict[int, Record]:
    if path is None or not path.exists():
        return {}
    records = map(Record.from_json, path.read_text().splitlines())
    return {record.number: record for record in records}


def fresh_records(numbers: list[int], jobs: int) -> Iterator[Record]:
    if jobs == 1:
        yield from map(run, numbers)
        return
    with multiprocessing.get_context("spawn").Pool(jobs) as pool:
        yield from pool.imap_unordered(run, numbers)


def main() -> bool:
    """Run the campaign, and say whether it has passed."""
    asked, numbers = arguments()
    by_number = stored_records(asked.records)
    missing = [number for number in numbers if number not in by_number]
    for record in fresh_records(missing, asked.jobs):
        by_number[record.number] = record
        if asked.records is not None:
            with asked.records.open("a") as file:
                file.write(record.to_json() + "\n")

    records = [by_number[number] for number in numbers]
    if asked.runs == 1:
        print_run(*records)
    else:
        print_report(records)
    return Findings(records).passed


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
