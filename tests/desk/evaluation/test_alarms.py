import numpy as np
import pytest

from edgevs.evaluation.alarms import calibrate_alarm, count_alarms
from edgevs_runtime.serving.readings import Reading
from edgevs_runtime.serving.watch import HOLD, Rule, Watch, threshold_for

TICK, HOUR = 100_000, 36_000


def lasting_errors(seed, ticks):
    """In half-widths: heavy-tailed, and each lasts for some seconds."""
    random = np.random.default_rng(seed)
    return np.repeat(0.5 * random.standard_t(4, ticks // 50), 50) + random.normal(0, 0.1, ticks)


@pytest.mark.parametrize("threshold", [0.7, 1.2, 2])
def test_alarms_are_counted_as_the_watch_raises_them(threshold):
    errors, watch = lasting_errors(0, 20_000), Watch(threshold)
    events = [watch.update(Reading(0, "s", 0, -1, 1, "ok"), error) for error in errors.tolist()]
    raised = sum(event is not None and event.event != "recovered" for event in events)
    assert count_alarms(errors, Rule(threshold, HOLD)) == raised > 0


@pytest.mark.parametrize("accepted", [1, 10])
def test_new_drives_raise_fewer_false_alarms_than_accepted_but_not_far_fewer(accepted):
    unseen, rates = lasting_errors(99, 20 * HOUR), []
    for seed in range(8):
        errors = lasting_errors(seed, HOUR // 4)
        alarm = calibrate_alarm([(3 * errors, np.full(len(errors), 3.0))], TICK)
        rates.append(count_alarms(unseen, Rule(threshold_for(alarm, accepted), HOLD)) / 20)
    assert accepted / 20 < np.mean(rates) <= accepted


def test_a_trace_with_holes_gives_about_the_same_threshold():
    errors, ones = lasting_errors(1, HOUR), np.ones(HOUR)
    whole = threshold_for(calibrate_alarm([(errors, ones)], TICK), 1)
    holed = calibrate_alarm([(np.where(np.arange(HOUR) % 20, errors, np.nan), ones)], TICK)
    assert threshold_for(holed, 1) == pytest.approx(whole, rel=0.15)


def test_too_little_data_gives_no_calibration():
    assert calibrate_alarm([(np.zeros(10), np.ones(10)), (np.full(500, np.nan), np.ones(500))], TICK) is None
