import numpy as np
import pytest

from edgevs.evaluation.intervals import fit_uncertainty, half_widths, safe_width, widths_by

GROUPS = np.arange(4000) // 500


def test_intervals_are_wider_where_the_errors_are_and_cover_what_they_should():
    random = np.random.default_rng(0)
    estimates = random.uniform(0, 10, 8000)
    errors = random.normal(size=8000) * (0.2 + estimates)
    knots, widths = half_widths(estimates[:4000], errors[:4000], GROUPS, 0.9)
    assert widths[-1] > 2 * widths[0]
    assert np.mean(np.abs(errors[4000:]) <= np.interp(estimates[4000:], knots, widths)) == pytest.approx(0.9, abs=0.03)


def test_errors_that_last_a_whole_drive_widen_the_interval_and_noise_does_not():
    groups = np.arange(4000) // 1000
    errors = np.array([0.5, -1, 1.5, 3])[groups] + 0.01 * np.random.default_rng(0).normal(size=4000)
    assert safe_width(errors, np.arange(4000) % 4, 0.9) == pytest.approx(3, abs=0.2)
    assert safe_width(errors, groups, 0.9) == pytest.approx(6, abs=0.2)


@pytest.mark.parametrize("is_telling", [True, False])
def test_the_models_own_spread_counts_only_as_far_as_held_out_errors_follow_it(is_telling):
    random = np.random.default_rng(0)
    expected, familiar = random.choice([0.1, 2.0], 4000, p=[0.7, 0.3]), np.zeros(4000)
    errors = random.laplace(size=4000) * (expected if is_telling else 1)
    uncertainty = fit_uncertainty(errors, expected, familiar, GROUPS, 0.9)
    calm, wild, strange = widths_by(uncertainty, np.array([0.1, 2.0, 0.1]), np.array([0.0, 0.0, 3.0]))
    assert (wild > 5 * calm) == is_telling and strange > 3 * calm
    assert np.mean(np.abs(errors) <= widths_by(uncertainty, expected, familiar)) == pytest.approx(0.91, abs=0.02)
