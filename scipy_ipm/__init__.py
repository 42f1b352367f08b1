"""An interior-point solver that drops into `scipy.optimize.minimize`."""

from .analysis.covariance import covariance
from .analysis.intervals import confidence_intervals
from .analysis.sensitivity import sensitivity
from .analysis.verify import verify
from .interface.results.plot import plot_convergence
from .interface.sum_of_squares import SumOfSquares
from .method import ripopt, ripopt_method, ripopt_shgo
from .switch.patch import patch_scipy

__version__ = "0.2.0"

__all__ = [
    "SumOfSquares",
    "confidence_intervals",
    "covariance",
    "patch_scipy",
    "plot_convergence",
    "ripopt",
    "ripopt_method",
    "ripopt_shgo",
    "sensitivity",
    "verify",
]
