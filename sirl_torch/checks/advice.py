"""The advice of a verdict that was reached on the plant. It names only what the verb can be given.

That on a log is in `log_verdict`, and that on a fitted ODE in `model_verdict`.
"""

from sirl_torch.checks.criteria import Criteria
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.judgement import RICHER_NETWORKS

_CAN_BE_STABILISED = "check that the plant can be stabilised"
_FOR_GIVEN_NETWORKS = "train the networks further, or solve the problem with fit"
_FOR_DEEP_NETWORKS = (
    "where the value has a kink, as a swing-up's has, no smooth critic fits it, so go by the cost; "
    "otherwise try larger networks or another seed"
)


def how_to_excite(evidence: Evidence) -> str:
    if evidence.verb == "learn":
        return "raise exploration.amplitude, vary the starts (episodes.length) or run longer"
    return "raise exploration.amplitude, or run more episodes"


def how_to_stabilise(evidence: Evidence) -> str:
    """For a loop whose test of stability gave no advice of its own."""
    if evidence.verb == "assess":
        return f"{_FOR_GIVEN_NETWORKS}, and {_CAN_BE_STABILISED}"
    if evidence.verb == "learn":
        return (
            "use law=replay or fit, which follow the stabilising root; if they fail too, try "
            f"richer networks or a smaller region, and {_CAN_BE_STABILISED}"
        )
    return f"{_CAN_BE_STABILISED}; if it can, try richer networks or a smaller region"


def how_to_improve(evidence: Evidence, criteria: Criteria) -> str:
    """For a stable loop whose networks do not solve the Bellman equation."""
    if evidence.verb == "assess":
        return _FOR_GIVEN_NETWORKS
    excitation = evidence.excitation
    if excitation is None or evidence.from_log:
        return RICHER_NETWORKS
    coverage = excitation.coverage()
    if coverage < criteria.coverage:
        return f"the data covered {coverage:.0%} of the region: {how_to_excite(evidence)}"
    if evidence.verb == "learn":
        return "run longer, or use richer networks (networks=polynomial or mlp)"
    # Only networks that are linear in their weights have a conditioning.
    return _FOR_DEEP_NETWORKS if excitation.conditioning is None else RICHER_NETWORKS
