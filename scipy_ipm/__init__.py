"""An interior-point solver that drops into `scipy.optimize.minimize`."""

from .interface.plot import plot_convergence
from .method import ripopt, ripopt_method, ripopt_shgo

__all__ = ["plot_convergence", "ripopt", "ripopt_method", "ripopt_shgo"]
