import numpy as np
import pytest

from edgevs.evaluation.calibration import MARGIN, half_widths


def test_intervals_are_wider_where_the_errors_are_and_cover_what_they_should():
    random = np.random.default_rng(0)
    estimates = random.uniform(0, 10, 8000)
    errors = random.normal(size=8000) * (0.2 + estimates)
    knots, widths = half_widths(estimates[:4000], errors[:4000], np.arange(4000) // 1000, 0.9)
    assert widths[-1] > 2 * widths[0]
    assert np.mean(MARGIN * np.abs(errors[4000:]) <= np.interp(estimates[4000:], knots, widths)) == pytest.approx(
        0.9, abs=0.03
    )


def test_errors_that_differ_from_drive_to_drive_widen_the_interval():
    groups = np.arange(4000) // 1000
    errors = np.array([0.5, -1, 1.5, 3])[groups] + 0.01 * np.random.default_rng(0).normal(size=4000)
    (apart,), (mixed,) = (half_widths(np.zeros(4000), errors, g, 0.9)[1] for g in (groups, np.arange(4000) % 4))
    assert mixed == pytest.approx(3 * MARGIN, abs=0.1) and apart == pytest.approx(6 * MARGIN, abs=0.2)
