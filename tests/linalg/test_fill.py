"""The count of a sparse factor's entries, and the refusal of one that does not fit."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint

from scipy_ipm.linalg import fill, memory
from scipy_ipm.linalg.cholmod import Cholmod
from scipy_ipm.linalg.feral import Feral
from scipy_ipm.linalg.matrix import Pattern
from scipy_ipm.linalg.qdldl import Qdldl
from tests.problems import solve


def upper_triangle(matrix):
    upper = sparse.csr_array(sparse.triu(matrix))
    upper.sort_indices()
    return Pattern(upper.shape, upper.indptr, upper.indices), upper.data


def random_links(n, links, seed=0):
    """A positive definite matrix with about so many entries above its diagonal."""
    ends = np.random.default_rng(seed).integers(n, size=(2, links))
    half = sparse.csr_array((np.ones(links), tuple(ends)), (n, n))
    return half + half.T + 2 * (links + 1) * sparse.eye_array(n)


@pytest.mark.parametrize("seed", range(30))
def test_the_count_is_that_of_plain_elimination(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 60))
    matrix, order = random_links(n, int(rng.integers(0, 3 * n)), seed), rng.permutation(n)
    graph = matrix.toarray()[np.ix_(order, order)] != 0
    for j in range(n):
        graph[j + 1 :, j + 1 :] |= np.outer(graph[j + 1 :, j], graph[j + 1 :, j])
    assert fill.factor_entries(upper_triangle(matrix)[0], order) == np.tril(graph).sum()


@pytest.fixture
def little_memory(monkeypatch):
    for module in (fill, memory):
        monkeypatch.setattr(module, "available_memory", lambda: 2**21)


@pytest.mark.parametrize("library", [Cholmod, Feral, Qdldl])
def test_each_library_refuses_heavy_fill_but_no_tree(library, little_memory, request):
    if library is Cholmod:
        request.getfixturevalue("cholmod")
    n = 4000
    pattern, values = upper_triangle(random_links(n, 5 * n))
    with pytest.raises(MemoryError, match=r"order 4000 .* GiB.* split the problem"):
        library(pattern).factor(values)
    # A tree has no fill, though its band and its envelope are wide.
    children = np.arange(1, n)
    half = sparse.csr_array((np.ones(n - 1), ((children - 1) // 2, children)), (n, n))
    pattern, values = upper_triangle(half + 9 * sparse.eye_array(n))
    assert library(pattern).factor(values) == 0


@pytest.mark.parametrize("path", ["auto", "feral"])
def test_a_solve_is_refused_without_cholmod(path, little_memory, without_cholmod):
    n = 3000
    problem = {
        "fun": lambda x: np.cosh(x - 1).sum(),
        "jac": lambda x: np.sinh(x - 1),
        "hess": lambda x: sparse.diags_array(np.cosh(x - 1)),
        "x0": np.zeros(n),
        "constraints": LinearConstraint(random_links(n, 3 * n), ub=1),
    }
    with pytest.raises(MemoryError, match="GiB"):
        solve(problem, linear_solver=path)


def test_an_arrow_has_a_small_envelope():
    n = 3000
    arrow = sparse.lil_array(sparse.diags_array([1.0, 1.0], offsets=[0, 1], shape=(n, n)))
    arrow[0] = 1.0
    assert fill._envelope(upper_triangle(arrow)[0]) <= 3 * n
