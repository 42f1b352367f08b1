"""The problems and the changes of options that several benchmarks share."""

from __future__ import annotations

import json
from pathlib import Path

from scipy_ipm.options import Options

_FLIPPED = (
    "predictor_corrector",
    "extrapolation",
    "watchdog",
    "gauss_newton",
    "active_set",
    "scaling",
    "sqp_start",
    "structure",
    "presolve",
    "convex_programs",
    "kinks",
    "saddles",
)
EXTENSIONS = [
    {"barrier_strategy": "monotone"},
    {"barrier_strategy": "quality"},
    {"centrality_corrections": 0},
    {"second_order_corrections": 0},
    *({name: not getattr(Options, name)} for name in _FLIPPED),
]
MODELS = [{"quasi_newton": "sr1"}, {"quasi_newton": "lbfgs"}]
SECONDS = 2  # for one solve of a small problem


def suite(name: str) -> dict:
    """The yardstick's problems of that suite, with what is recorded of each."""
    path = Path(__file__).parent / "yardstick" / "suites" / f"{name}.json"
    return json.loads(path.read_text(encoding="utf-8"))


SUITE = suite("small")
