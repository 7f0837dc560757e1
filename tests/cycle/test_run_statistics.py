from dataclasses import replace

import pytest

from artiq_pca.cycle.records import Outcome
from artiq_pca.cycle.run_statistics import ConsecutiveFailureError, RunStatistics
from tests.log.sample import build_record, build_small_lab

LAB = build_small_lab().replace({"cycle.stop_after_bad_cycles": 2, "cycle.stop_after_empty_cycles": 2})


@pytest.mark.parametrize("outcome", [Outcome.BAD_FRAME, Outcome.NO_PLAN, Outcome.FAILED])
def test_consecutive_error_outcomes_stop_run(outcome):
    statistics = RunStatistics(LAB)
    failed_record = replace(build_record(0), outcome=outcome)
    statistics.add_cycle(failed_record)
    with pytest.raises(ConsecutiveFailureError, match="2 cycles in a row ended in a fault"):
        statistics.add_cycle(failed_record)


@pytest.mark.parametrize("outcome", [Outcome.DEFECTS_LEFT, Outcome.NO_SPARES])
def test_defects_and_empty_reservoir_do_not_stop_run(outcome):
    statistics = RunStatistics(LAB)
    for index in range(5):
        statistics.add_cycle(replace(build_record(index), outcome=outcome))
    assert statistics.build_summary()[outcome.name.lower()] == 5


def test_summary_separates_nominal_and_played_times():
    statistics = RunStatistics(LAB)
    for index in range(2):
        statistics.add_cycle(build_record(index))
    summary = statistics.build_summary()
    assert (summary["nominal_ms"], summary["played_ms"], summary["measurements"]) == (0.4, 0.7, 2)
