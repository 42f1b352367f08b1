"""Optional libraries that are missing, and new versions of Python."""

import sys

from tests.scripts import run_script

SPARSE = """
    def solve_sparse(k=40):
        # Heat on a k x k grid, with a total and a cap. The solution is built in.
        line = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(k, k))
        H = sparse.csr_array(sparse.kronsum(line, line))
        A = sparse.csr_array(sparse.kron(sparse.eye_array(k), np.ones((1, k))))
        best = np.minimum(np.sin(np.arange(k * k)), 0.5)
        c = A.T @ np.ones(k) - (best == 0.5) - H @ best
        res = minimize(lambda x: 0.5 * x @ (H @ x) + c @ x, np.zeros(k * k),
                       jac=lambda x: H @ x + c, hess=lambda x: H, bounds=so.Bounds(-np.inf, 0.5),
                       constraints=so.LinearConstraint(A, A @ best, A @ best))
        assert res.success and abs(res.x - best).max() < 1e-4, res.message
"""


def case_without_feral_small_problem(minimize):
    """Where feral-solver has no wheel, the package imports and solves a small problem."""
    run_script("""
        sys.modules["feral"] = None
        res = minimize(so.rosen, [0.5, 0], constraints={"type": "ineq", "fun": lambda x: 3 - x @ x})
        assert res.success and np.allclose(res.x, 1, atol=1e-4)
    """)


def case_without_feral_sparse_problem(minimize):
    """With neither feral-solver nor scikit-sparse, a sparse problem is still solved."""
    run_script(
        SPARSE,
        """
        sys.modules["feral"] = sys.modules["sksparse"] = None
        solve_sparse()
    """,
    )


def case_callback_annotated_with_a_missing_name(minimize):
    """From Python 3.14, `inspect.signature` evaluates names imported only for type checkers."""
    seen, annotation = (
        {"calls": []},
        "OptimizeResult" if sys.version_info >= (3, 14) else "'OptimizeResult'",
    )
    exec(
        f"def callback(intermediate_result: {annotation}): calls.append(intermediate_result.fun)",
        seen,
    )
    assert (
        minimize(lambda x: x @ x, [1.0, 2.0], callback=seen["callback"]).success and seen["calls"]
    )
