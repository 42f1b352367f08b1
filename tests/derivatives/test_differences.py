import numpy as np
import pytest
from numpy.testing import assert_allclose

from scipy_ipm.derivatives.differences import Differences
from scipy_ipm.derivatives.layout import DenseLayout, GroupedLayout, group_columns, sampler_of
from scipy_ipm.derivatives.precision import Precision
from scipy_ipm.linalg.matrix import Pattern, to_dense

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as during a solve

N = 9
X = np.linspace(0, 1, N)  # on a bound at either end


def chain(x):
    return np.exp(x[:-1]) * np.cos(x[1:])


def chain_jacobian(x):
    return (
        np.eye(N - 1, N) * chain(x)[:, None]
        - np.eye(N - 1, N, 1) * (np.exp(x[:-1]) * np.sin(x[1:]))[:, None]
    )


def unit_box():
    precision = Precision(np.zeros(N), np.ones(N), np.ones(N))
    precision.is_forward = True
    return precision


def make(function, scheme, grouped=False, precision=None):
    calls = []

    def sampler(points, values):
        for row, point in enumerate(points):
            assert np.all((point.real >= 0) & (point.real <= 1))
            calls.append(point)
            values[row] = function(point)

    pattern = Pattern.from_keys((N - 1, N), np.flatnonzero(chain_jacobian(X + 0.1)))
    layout = GroupedLayout(pattern) if grouped else DenseLayout(N - 1)
    return Differences(sampler, layout, precision or unit_box(), scheme), calls


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize(
    ("scheme", "points", "error"), [("2-point", 1, 1e-7), ("3-point", 2, 1e-9), ("cs", 1, 1e-15)]
)
def test_accuracy_and_cost_inside_the_bounds(scheme, points, error, grouped):
    differences, calls = make(chain, scheme, grouped)
    assert_allclose(to_dense(differences(X, chain(X))), chain_jacobian(X), atol=error)
    assert len(calls) == points * (2 if grouped else N)


def test_sharpening_gains_accuracy():
    differences, _ = make(chain, "auto", precision=(precision := unit_box()))
    coarse = abs(differences(X, chain(X)) - chain_jacobian(X)).max()
    precision.switch_to_central()
    assert abs(differences(X, chain(X)) - chain_jacobian(X)).max() < coarse / 30


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("spoil", [np.float32, lambda v: v + 1e9, lambda v: v.round(7)])
def test_steps_adapt_to_noise(spoil, grouped):
    def noisy(x):
        return spoil(chain(x)).astype(float)

    assert_allclose(
        to_dense(make(noisy, "auto", grouped)[0](X, noisy(X))), chain_jacobian(X), atol=1e-3
    )


def test_steps_away_from_the_edge_of_the_domain():
    def cliff(x):
        return chain(x) + (np.nan if x[4] > X[4] else 0)

    assert_allclose(make(cliff, "auto")[0](X, cliff(X)), chain_jacobian(X), atol=1e-6)


@pytest.mark.parametrize("level", [1e-12, 1e-7, 1e-4])
def test_noise_is_measured(level):
    rng = np.random.default_rng(0)
    sampler = sampler_of(lambda x: chain(x) + rng.normal(0, level, N - 1))
    noise = unit_box().noise(sampler, X, N - 1, np.ones(N))
    assert level / 3 < np.median(noise) < 3 * level


def test_the_shape_of_a_steep_function_is_not_taken_for_noise():
    def steep(x):
        return np.exp(2e6 * (x[:1] - X[0]))

    noise = unit_box().noise(sampler_of(steep), X, 1, np.ones(N))
    assert noise[0] < 1e-3


def test_the_error_belongs_to_the_point_asked_about_and_lengths_go_with_the_sizes():
    domain, y = Precision(np.full(1, -np.inf), np.full(1, np.inf), np.ones(1)), np.ones(1)
    sampler = sampler_of(lambda x: 1 + (1e3 * x) ** 2)
    differences = Differences(sampler, DenseLayout(1), domain, "3-point")
    fresh = differences.error(np.zeros(1), y, y)
    differences(np.zeros(1), np.ones(1))
    assert differences.error(np.zeros(1), y, y) > 100 * fresh  # the bend has shortened the step
    domain.resize(np.full(1, 2.0))
    assert differences.error(np.zeros(1), y, y) == fresh / 2


def test_colours_beside_a_dense_row_are_those_of_plain_greedy_colouring():
    """The colours run beyond those that a short row keeps as bits."""
    n, rng = 4000, np.random.default_rng(0)
    matrix = np.zeros((3001, n), bool)
    matrix[0, ::2] = matrix[1, 1::2] = True
    for row in matrix[2:]:
        row[rng.integers(n - 3) + np.array([0, 1])] = True
    expected = np.full(n, -1)
    for column in range(n):
        taken = set(expected[matrix[matrix[:, column]].any(axis=0)].tolist())
        expected[column] = min(set(range(len(taken) + 1)) - taken)
    pattern = Pattern.from_keys(matrix.shape, np.flatnonzero(matrix))
    assert expected.max() > 1500 and np.array_equal(group_columns(pattern), expected)


@pytest.mark.parametrize("place", np.linspace(1e-7, 6e-7, 6))
def test_a_kink_on_the_line_is_no_noise(place):
    corner = sampler_of(lambda x: 1 + 9 * abs(x - place))
    assert (
        Precision(-np.ones(1), np.ones(1), np.ones(1)).noise(corner, np.zeros(1), 1, np.ones(1))
        < 1e-14
    )


def test_nor_is_a_high_power_of_a_variable_in_a_tiny_unit():
    power = sampler_of(lambda x: 1 + (x / 3e-8) ** 8)
    assert (
        Precision(-np.ones(1), np.ones(1), np.ones(1)).noise(power, np.zeros(1), 1, np.ones(1))
        < 1e-14
    )


@pytest.mark.parametrize(("offsets", "count"), [((-1, 0, 1), 3), ((0, 1), 2), ((-3, 0, 3), 3)])
def test_the_columns_of_a_band_get_the_fewest_colours(offsets, count):
    matrix = sum(np.eye(30, 40, offset) for offset in offsets)
    colours = group_columns(Pattern.from_keys(matrix.shape, np.flatnonzero(matrix)))
    assert colours.max() + 1 == count and (matrix @ np.eye(count)[colours]).max() == 1
