"""The types, shapes and aliasing of what users pass and return."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from .helpers import close


def case_objective_computed_in_float32(minimize):
    """A model that runs in single precision is minimised rather than seen as flat."""
    target = np.float32([1.5, -0.5, 2.0])
    res = minimize(
        lambda x: np.sum((x.astype(np.float32) - target) ** 2) + np.float32(1),
        [0.3, 0.3, 0.3],
        constraints=LinearConstraint([[1, 1, 1]], 0.9, 0.9),
    )
    # Closed form: every coordinate drops by 0.7. Looser, as f has 7 digits.
    assert res.success
    close(res.fun, 1 + 3 * 0.49, 1e-4)


def case_one_element_array_outputs(minimize):
    """Objectives of shape (1,) or (1, 1) count as scalars, and res.fun is a scalar."""
    d = np.array([1.0, 2.0, 4.0])
    for shape in ((1,), (1, 1)):
        res = minimize(
            lambda w, shape=shape: np.reshape(d @ w**2, shape),
            [1.0, 0, 0],
            constraints={
                "type": "eq",
                "fun": lambda w: np.array([w.sum() - 1]),
                "jac": lambda w: np.ones(3),
            },
        )
        # Closed form: f = 1 / sum(1/d).
        assert res.success and np.ndim(res.fun) == 0 and res.x.shape == (3,)
        close(res.fun, 4 / 7)


def case_gradient_returned_as_row(minimize):
    """A gradient of shape (1, n), as batch code returns it, is taken as the gradient."""
    a = np.array([[1.0, 4.0, -2.0]])
    res = minimize(
        lambda x: np.sum((x - a) ** 2),
        np.zeros(3),
        jac=lambda x: 2 * (x - a),
        constraints={"type": "eq", "fun": np.sum, "jac": lambda x: np.ones((1, 3))},
    )
    # Closed form: subtract the mean.
    assert res.success
    close(res.x, [0, 3, -3], 1e-4)


def case_constraint_returned_as_column(minimize):
    """A column-shaped constraint is flattened or refused with an exception, never misread."""
    A, b = np.array([[1.0, 1, 0], [0, 1, 1]]), np.array([[3.0], [6.0]])
    try:
        res = minimize(
            lambda x: x @ x,
            np.zeros(3),
            constraints={"type": "eq", "fun": lambda x: A @ x[:, None] - b},
        )
    except (ValueError, TypeError, RuntimeError):
        return
    # Closed form: the minimum-norm solution.
    assert res.success
    close(res.x, [0, 3, 3], 1e-4)


def case_loose_spellings_of_bounds(minimize):
    """Scalar Bounds, an (n, 2) array, None ends and one-element arrays all mean the same."""
    for bounds in (
        Bounds(0, np.inf),
        np.array([[0, np.inf]] * 2),
        [[0, None], [0, None]],
        [(0, np.inf), (np.array([0.0]), np.array([50.0]))],
    ):
        res = minimize(
            lambda x: (x[0] - 2) ** 2 + (x[1] + 10) ** 2, [1, 1], bounds=bounds, constraints=None
        )
        # Closed form: x = (2, 0).
        assert res.success
        close(res.fun, 100)


def case_functions_overwrite_their_argument(minimize):
    """An objective or constraint that edits x in place does not corrupt the search."""

    def cost(x):
        x -= [3.0, 1.0]
        return x @ x

    def budget(x):
        x *= [1.0, 2.0]
        return x.sum() - 10

    res = minimize(cost, [0.0, 0.0], constraints={"type": "eq", "fun": budget})
    # Closed form: projection on a line.
    assert res.success
    close(res.x, [4, 3], 1e-4)


def case_functions_reuse_output_buffers(minimize):
    """A gradient and a constraint that refill one array each behave like ordinary ones."""
    grad, out, d = np.empty(3), np.empty(2), np.array([1.0, 3.0, 9.0])

    def balance(x):
        out[:] = x[0] + x[1] - 4, x[2] - 1
        return out

    res = minimize(
        lambda x: 0.5 * d @ x**2,
        [5.0, 5.0, 5.0],
        jac=lambda x: np.multiply(d, x, out=grad),
        constraints={"type": "eq", "fun": balance},
    )
    # Closed form: x = (3, 1, 1).
    assert res.success
    close(res.fun, 10.5)


def case_sparse_arrays_and_matrices(minimize):
    """LinearConstraint takes sparse arrays and matrices alike, next to a dense dict constraint."""
    A = np.kron(np.eye(4), [1, 1, 1])
    for kind in (sparse.csr_array, sparse.coo_array, sparse.csc_matrix):
        res = minimize(
            lambda x: x @ x,
            np.zeros(13),
            constraints=[
                LinearConstraint(kind(np.c_[A, np.zeros(4)]), [3, 6, 9, 12], [3, 6, 9, 12]),
                {"type": "eq", "fun": lambda x: x[12] - 2},
            ],
        )
        # Closed form: each group shares its total evenly.
        assert res.success
        close(res.x, np.r_[np.repeat([1, 2, 3, 4], 3), 2], 1e-4)


def case_sparse_jacobian_pattern_changes(minimize):
    """A sparse Jacobian that drops entries that happen to be 0 at x0 is still read correctly."""
    target = np.array([3.0, 4.0, 12.0])
    sphere = NonlinearConstraint(lambda x: x @ x, 1, 1, jac=lambda x: sparse.csr_array([2 * x]))
    res = minimize(
        lambda x: np.sum((x - target) ** 2),
        [1.0, 0.0, 0.0],
        jac=lambda x: 2 * (x - target),
        constraints=sphere,
    )
    # Closed form: the target scaled to unit length, 12 away from it.
    assert res.success
    close(res.fun, 144)


def case_hessian_as_operator_or_product(minimize):
    """Curvature given as a LinearOperator or as hessp is accepted."""
    d = np.arange(1.0, 9.0)
    for extra in (
        {"hess": lambda x: LinearOperator((8, 8), lambda v: d * v.ravel(), dtype=float)},
        {"hessp": lambda x, v: d * v},
    ):
        res = minimize(
            lambda x: 0.5 * d @ x**2,
            np.ones(8),
            jac=lambda x: d * x,
            constraints=LinearConstraint(np.ones((1, 8)), 10, 10),
            **extra,
        )
        # Closed form: x is proportional to 1/d.
        assert res.success
        close(res.fun, 50 / np.sum(1 / d))


def case_a_masked_value_is_no_zero(minimize):
    """`np.ma.log` masks where `np.log` gives NaN."""

    def fun(x):
        return 5 + np.sum((x - [1, 2, 3]) ** 2) - np.ma.log(2.5 - x.sum())

    res = minimize(fun, np.zeros(3))
    assert res.success
    close(2.5 - res.x.sum(), (np.sqrt(18.25) - 3.5) / 2, rtol=1e-4)
