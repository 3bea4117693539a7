"""From a run's number to its record. A run depends on nothing but that number.

Three runs in a row share a plant. The first is plain. The second is in a disguise that changes
nothing. The third mostly has dead time or a wrong trim.
"""

import json
import os
import traceback
import warnings
from dataclasses import asdict, dataclass, field, replace

import numpy as np
from numpy.random import Generator

from verdicts.cases import Case, draw_limits, draw_sampling, sirl
from verdicts.disguises import Disguise, draw_disguise
from verdicts.plants import Family, draw_plant, pick
from verdicts.routes import CYCLE, Route
from verdicts.truth import Truth, find_truth, why_false
from verdicts.verbs import Learned

FORMS = 3
REFUSED = "refused"
CRASHED = "crashed"


@dataclass(frozen=True)
class Record:
    """What was run, what the library said, and the truth.

    Attributes:
        outcome: The verdict, `REFUSED` for an `InputError`, or `CRASHED` for any other exception.
        reason: The verdict's, or the exception's message.
        false: What makes it a false success, if it is one.
        seconds: Of one core, with the truth's.
    """

    number: int
    route: str
    source: str
    plant: str
    limits: str
    timing: str
    disguise: str
    outcome: str = CRASHED
    algorithm: str = "no result"
    networks: str = "no result"
    ok: bool = False
    reason: str = ""
    advice: str = ""
    notes: list[str] = field(default_factory=list)
    truth: Truth | None = None
    false: str = ""
    seconds: float = 0.0

    @property
    def is_good(self) -> bool:
        return self.truth is not None and self.truth.is_good

    @property
    def number_of_plain_run(self) -> int:
        return self.number - self.number % FORMS

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, line: str) -> "Record":
        fields = json.loads(line)
        truth = fields.pop("truth")
        return cls(**fields, truth=truth and Truth(**truth))


def route_of(number: int) -> Route:
    return CYCLE[number // FORMS % len(CYCLE)]


def draw_case(number: int) -> tuple[Case, Family, Generator]:
    """A run's case, its plant's family, and the generator for the route's own choices."""
    seed, form = divmod(number, FORMS)
    route = route_of(number)
    random, for_disguise, for_route = np.random.default_rng(seed).spawn(3)

    family = pick(random, route.families)
    plant = draw_plant(random, family, route.most_states)
    limits = draw_limits(random, pick(random, route.limits), plant)
    timing = pick(random, route.timings)
    if limits.kind == "rate" and timing == "continuous":
        timing = "period"
    sampling = draw_sampling(random, plant, coarse=route.coarse, noisy=route.noisy)
    # A live learner has no way to find the trim.
    gives_trim = random.random() < 0.5 or route.source.startswith("live")
    case = Case(plant, limits, sampling, Disguise.none(plant), timing, gives_trim, seed)

    if form > 0:
        name = _disguise_names(for_disguise, route, case)[form - 1]
        finds_trim = route.is_measured and not gives_trim
        disguise = draw_disguise(for_disguise, name, plant, finds_trim=finds_trim)
        case = replace(case, disguise=disguise)
    return case, family, for_route


def _disguise_names(random: Generator, route: Route, case: Case) -> tuple[str, str]:
    """The plant's two disguises."""
    harmless = ["input units", "state units"]
    # One rate cannot be converted for two inputs in different units.
    if route.has_a_rate and case.plant.n_inputs > 1:
        harmless.remove("input units")
    # A rig whose trim is not given would be explored around another input, and give other data.
    if case.gives_trim or not route.is_rig:
        harmless.append("far set point")
    if case.plant.has_angle:
        harmless += ["wrapped angle", "wrapped angle", "whole turns"]
    first = pick(random, harmless)
    another = pick(random, [name for name in harmless if name != first])
    if route.is_measured:
        last = another if case.gives_trim or route.is_rig else "unknown trim"
        of_trim = "wrong trim" if case.gives_trim or route.is_rig else "unknown trim"
        return first, pick(random, ["dead time"] * 3 + ["wrong trim", of_trim, last])
    return first, pick(random, ["wrong trim", another, another, another])


def run(number: int) -> Record:
    """Call the library once, and find the truth about its result."""
    began = _processor_seconds()
    route = route_of(number)
    case, family, random = draw_case(number)
    plant = family.__name__.replace("_", " ")
    record = Record(
        number, route.name, route.source, plant, case.limits.kind, case.timing, case.disguise.name
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            record = _judged(record, route, case, random)
    except Exception:
        record = replace(record, reason=traceback.format_exc())
    return replace(record, seconds=_processor_seconds() - began)


def _judged(record: Record, route: Route, case: Case, random: Generator) -> Record:
    try:
        learned = route.call(case, random)
    except sirl.InputError as refusal:
        return replace(record, outcome=REFUSED, reason=str(refusal))
    result = learned.result
    truth = find_truth(case, result, learned.claim)
    return replace(
        record,
        outcome=result.verdict,
        algorithm=_algorithm(route, learned),
        networks=learned.networks,
        ok=result.ok,
        reason=result.reason,
        advice=result.advice,
        notes=list(result.notes),
        truth=truth,
        false=why_false(result, truth),
    )


def _algorithm(route: Route, learned: Learned) -> str:
    """The one that the result names, or else the route's own law."""
    name, _, _ = learned.result.algorithm.partition(",")
    return name or route.name


def _processor_seconds() -> float:
    """Those of a compiler that the library starts count too."""
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system
