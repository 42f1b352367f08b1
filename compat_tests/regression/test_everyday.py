"""Plain NumPy models are solved from values alone, in far fewer calls than dense differences."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize

from compat_tests.problems import everyday as models
from scipy_ipm import ripopt_method

BEST = json.loads(Path(models.__file__).with_suffix(".json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", BEST)
def test_is_solved_in_few_gradients_worth_of_calls(name):
    model = getattr(models, name)()
    result = minimize(**model, method=ripopt_method)
    assert result.success and result.fun <= BEST[name] + 1e-6 * abs(BEST[name])
    assert max([result.nfev, *result.constr_nfev]) < 60 * np.size(model["x0"])
