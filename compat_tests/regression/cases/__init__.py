"""Acceptance cases, modelled on what goes wrong for users of SciPy. Each file holds one topic.

A case takes `minimize`, which is `scipy.optimize.minimize` without `method`. The usual demands are
f within 1e-5 relative (1e-4 at a kink) and constraints met to 1e-6. Where the best f is zero or
says nothing, x must be within 1e-4 instead. A budget counts every call of the objective,
differences included.
"""

import pkgutil
from importlib import import_module


def all_cases():
    """Every case, by the name `topic.function`."""
    topics = [module.name for module in pkgutil.iter_modules(__path__) if module.name != "__main__"]
    return {
        f"{topic}.{name}": case
        for topic in topics
        for name, case in vars(import_module(f"{__name__}.{topic}")).items()
        if name.startswith("case_")
    }
