import os
import sys

import pytest

from scipy_ipm.linalg.cholmod import find_cholmod


@pytest.fixture
def cholmod():
    """For tests that need scikit-sparse. The project's test command never lets them skip."""
    if find_cholmod() is None:
        if os.environ.get("REQUIRE_CHOLMOD") or os.environ.get("CI"):
            pytest.fail("scikit-sparse is missing")
        pytest.skip("scikit-sparse is missing")


@pytest.fixture
def without_cholmod(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
