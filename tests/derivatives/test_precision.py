"""Every probe gets a step that the functions can see, inside the bounds."""

import numpy as np
from numpy.testing import assert_array_equal

from scipy_ipm.derivatives.precision import Precision, SharedPrecision

NOW = 1.7e9


def shifted():
    """Three variables, of which the solver sees the last two, one of them less an offset."""
    whole = Precision(np.array([0, NOW - 50, 0]), np.array([0, NOW + 50, 1]), np.ones(3))
    limits = np.array([-50.0, 0]), np.array([50.0, 1])
    return whole, SharedPrecision(whole, *limits, theirs=np.array([1, 2]), shift=np.array([NOW, 0]))


def test_a_step_is_neither_rounded_away_by_an_offset_nor_out_of_bounds():
    x = np.array([0.0, 1.0])
    step = shifted()[1].generic_step(x, np.full(2, 1e-9))
    assert (NOW + step[0]) - NOW > 100 * np.spacing(NOW) and -1e-9 < step[1] < 0


def test_a_reformulation_shares_the_sizes_the_scheme_and_the_confinement():
    whole, part = shifted()
    whole.is_forward = True
    part.resize(np.array([4.0, 8.0]))
    part.switch_to_central()
    part.confine(np.array([-1.0, 0.5]), part.upper)
    assert_array_equal(whole.sizes, [1, 4, 8])
    assert_array_equal(whole.lower, [0, NOW - 1, 0.5])
    assert not (whole.is_forward or part.is_forward) and part.revision == whole.revision == 3
