"""A seeded sample of the campaign: one plant on every route, plainly and in two disguises."""

import pytest
from verdicts.report import Findings
from verdicts.routes import ROUTES
from verdicts.runs import FORMS, run


@pytest.mark.slow
def test_a_sample_of_the_campaign():
    records = [run(number) for number in range(FORMS * len(ROUTES))]
    assert {record.route for record in records} == {route.name for route in ROUTES}
    findings = Findings(records)
    assert findings.passed, "\n".join(findings.offending_runs())
    # The sample must hold controllers to accept, and controllers to turn down.
    assert findings.good
    assert any(record.truth is not None and not record.truth.stable for record in records)


def test_a_log_that_is_short_beside_a_stable_loop_does_not_call_it_unstable():
    record = run(1122)
    assert record.is_good
    assert record.outcome == "under_excited"
    assert "too short" in record.reason
