"""Problems that do not fit in memory, or that barely do."""

from tests.scripts import run_script

WITHIN_4_GB = """
    import resource, scipy_ipm
    resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))

    def fits_or_is_refused(n, constraint):
        try:
            minimize(lambda x: x @ x, np.ones(n), jac=lambda x: 2 * x, constraints=constraint,
                     hess=lambda x: 2 * sparse.eye_array(n, format="csr"),
                     options={"max_time": 2})
        except MemoryError as error:
            assert isinstance(error, ValueError), f"not refused beforehand: {error}"
"""


def case_memory_dense_row_in_a_sparsity_pattern(minimize):
    """One dense row in `finite_diff_jac_sparsity` does not lead to an n x n allocation."""
    run_script(
        WITHIN_4_GB,
        """
        n = 40_000
        pattern = sparse.vstack([sparse.eye_array(n), sparse.csr_array(np.ones((1, n)))])
        fits_or_is_refused(n, so.NonlinearConstraint(
            lambda x: np.append(x, x.sum()), 0.5, np.inf, finite_diff_jac_sparsity=pattern))
    """,
    )


def case_memory_guard_sees_the_process_limit(minimize):
    """A dense Jacobian of 1.5 GiB that `ulimit -v` leaves no room for is refused beforehand."""
    run_script(
        WITHIN_4_GB,
        """
        data = np.empty(2_600_000_000, np.uint8)  # address space only; never touched
        fits_or_is_refused(14_000, so.NonlinearConstraint(lambda x: x**3, 0.5, np.inf))
    """,
    )


def case_a_pattern_with_one_dense_row_takes_linear_memory(minimize):
    run_script("""
        import resource
        n = 150_000
        pattern = sparse.vstack([sparse.eye(n), np.ones((1, n))]).tocsr()
        rows = so.NonlinearConstraint(
            lambda x: np.r_[x**2, x @ x / n], 0.1, 2, finite_diff_jac_sparsity=pattern)
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # it may be the parent's
        minimize(lambda x: x @ x, np.ones(n), jac=lambda x: 2 * x, constraints=rows,
                 options={"max_time": 0.1})
        assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss <= max(500 * 1024, before)
    """)


def case_a_factor_too_large_for_memory_is_refused(minimize):
    """The rows are sparse, but their factor is dense. The MemoryError gives the size."""
    run_script("""
        import resource
        resource.setrlimit(resource.RLIMIT_AS, (6 << 30, 6 << 30))
        n, rng = 200_000, np.random.default_rng(0)
        entries, rows = rng.normal(size=3 * n), np.repeat(np.arange(n // 2), 6)
        A = sparse.csr_array((entries, (rows, rng.integers(n, size=3 * n))), (n // 2, n))
        try:
            minimize(lambda x: np.cosh(x - 1).sum(), np.zeros(n), jac=lambda x: np.sinh(x - 1),
                     hess=lambda x: sparse.diags(np.cosh(x - 1)),
                     constraints=so.LinearConstraint(A, -np.inf, 0.1))
        except MemoryError as error:
            assert "GiB" in str(error), error
        else:
            raise AssertionError("not refused")
    """)


def case_the_patch_refuses_a_dense_inverse_before_it_solves(minimize):
    run_script("""
        import resource, scipy_ipm
        resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
        model = dict(fun=lambda x: (x @ x / 2 + 1, x), x0=np.ones(30_000), jac=True)
        with scipy_ipm.patch_scipy():
            assert so.minimize(**model, method="L-BFGS-B").success
            try:
                so.minimize(**model | {"fun": lambda x: 1 / 0})
            except MemoryError as error:
                assert "30000 x 30000" in str(error) and "L-BFGS-B" in str(error)
            else:
                raise AssertionError("not refused")
    """)
