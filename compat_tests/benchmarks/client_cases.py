"""Acceptance cases that run scipy_ipm inside libraries which call scipy.optimize.minimize.

    pip install ".[clients]" && python -m compat_tests.benchmarks.client_cases [part of a name ...]

Each workload runs twice: natively, and under `patch_scipy`. A few pass `ripopt_method` as their
library's own option instead. A workload passes if the swap

- raises nothing,
- emits no warning that the native run does not,
- reports success where the native run does, and
- ends feasible to 1e-6, with an objective no worse than the native one by 1e-6 relative.

Objective and violation are read from the library, as its user would read them. Calls are those of
the objective, differences included, and seconds are CPU time inside `minimize`. The ratios are
geometric means of ours / native over the workloads where neither run raised.
"""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MKL_NUM_THREADS", "1")
os.environ.setdefault("OPENMDAO_REPORTS", "0")

import contextlib
import importlib
import io
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import optimize
from scipy.optimize import minimize as scipy_minimize

from scipy_ipm import patch_scipy, ripopt_method
from scipy_ipm.interception import current_handler, intercepting

TOLERANCE = 1e-6
LIBRARIES = (
    "arch", "pypfopt", "pyhf", "statsmodels.api", "lmfit", "openmdao.api", "jax", "torch",
    "sklearn.gaussian_process", "sklearn.linear_model",
)  # fmt: skip


# ---------------------------------------------------------------- harness


@dataclass
class Answer:
    """What the library's user sees. `success` defaults to that of every solve."""

    objective: float
    violation: float = 0.0
    success: bool | None = None


@dataclass
class Run:
    """One run of a workload, native or swapped."""

    swapped: bool
    by_option: bool
    calls: int = 0
    seconds: float = 0.0
    results: list = field(default_factory=list)
    warned: dict = field(default_factory=dict)
    answer: Answer | None = None
    error: Exception | None = None

    def method(self, native):
        """The value for a library's own option."""
        return ripopt_method if self.swapped and self.by_option else native

    def measure(self, inner, name, original, given):
        """Answer a call of `minimize` by the `inner` handler or natively, and measure it."""

        def counted(*values):
            self.calls += 1
            return given["fun"](*values)

        call, start = given | {"fun": counted}, time.process_time()
        try:
            self.results.append(inner(name, original, call) if inner else original(**call))
        finally:
            self.seconds += time.process_time() - start
        assert ("stages" in self.results[-1]) == self.swapped, "the swap did not arrive"
        return self.results[-1]

    @property
    def success(self):
        if self.answer.success is None:
            return all(result.success for result in self.results)
        return bool(self.answer.success)


def workload(function=None, by_option=False):
    """Mark a function of a `Run` that returns an `Answer`."""
    if function is None:
        return partial(workload, by_option=by_option)
    function.by_option = by_option
    return function


def execute(case, swapped):
    run = Run(swapped, case.by_option)
    for library in LIBRARIES:  # whose warnings on import belong to neither run
        importlib.import_module(library)
    with (
        patch_scipy() if swapped and not case.by_option else contextlib.nullcontext(),
        intercepting(partial(run.measure, current_handler())),
        warnings.catch_warnings(record=True) as caught,
        contextlib.redirect_stdout(io.StringIO()),
    ):
        warnings.simplefilter("always")
        try:
            run.answer = case(run)
            assert run.calls, "minimize was never called"
        except Exception as error:
            run.error = error
    # By origin and not by text, which may quote the solver's message.
    run.warned = {
        (w.category, w.filename, w.lineno): f"{w.category.__name__}: {brief(w.message)}"
        for w in caught
    }
    return run


def brief(text):
    return " ".join(str(text).split())[:110]


def faults(native, ours):
    """Why the swapped run is not as good as the native one."""
    if native.error:
        return [f"the native run raised {type(native.error).__name__}: {brief(native.error)}"]
    if ours.error:
        return [f"raised {type(ours.error).__name__}: {brief(ours.error)}"]
    found = [f"new {text}" for origin, text in ours.warned.items() if origin not in native.warned]
    if native.success and not ours.success:
        statuses = sorted({int(r.status) for r in ours.results if not r.success})
        found.append(f"no success, status {statuses}")
    if not ours.answer.violation <= TOLERANCE:
        found.append(f"infeasible by {ours.answer.violation:.1e}")
    want, got = native.answer.objective, ours.answer.objective
    if native.answer.violation <= TOLERANCE and not got <= want + TOLERANCE * abs(want):
        found.append(f"objective worse by {(got - want) / abs(want):.1e}")
    return found


def describe(run):
    objective = "raised" if run.error else f"{run.answer.objective:.9g}"
    return f"{objective:>15} {run.calls:6d} calls {run.seconds:6.3f} s"


def main(namespace):
    cases = {
        name: case
        for name, case in namespace.items()
        if hasattr(case, "by_option") and any(part in name for part in sys.argv[1:] or [""])
    }
    for method in ("SLSQP", "L-BFGS-B", ripopt_method):  # so that no workload pays for start-up
        scipy_minimize(optimize.rosen, [0.5, 0.5], method=method, bounds=[(0, 2)] * 2)
    failed, ratios = 0, []
    with tempfile.TemporaryDirectory() as directory:
        os.environ["OPENMDAO_WORKDIR"] = directory
        for name, case in cases.items():
            native, ours = execute(case, False), execute(case, True)
            found = faults(native, ours)
            failed += bool(found)
            if not (native.error or ours.error):
                ratios.append(
                    (ours.calls / native.calls, max(ours.seconds, 1e-4) / max(native.seconds, 1e-4))
                )
            verdict = "FAIL: " + "; ".join(found) if found else "pass"
            print(
                f"{name:34} native {describe(native)} | ours {describe(ours)} | {verdict}",
                flush=True,
            )
    calls, seconds = np.exp(np.log(ratios).mean(axis=0)) if ratios else (np.nan, np.nan)
    print(
        f"{len(cases) - failed} passed, {failed} failed; "
        f"calls ratio {calls:.2f}; time ratio {seconds:.2f}"
    )
    return int(failed > 0)


# ---------------------------------------------------------------- arch (SLSQP)


def returns(dataset, column="Adj Close"):
    """Percentage returns of a price series that arch ships."""
    prices = importlib.import_module(f"arch.data.{dataset}").load()[column]
    return 100 * prices.dropna().pct_change().dropna()


def fit_arch(series, **specification):
    from arch import arch_model

    model = arch_model(series, **specification)
    fit = model.fit(disp="off")
    a, b = model.volatility.constraints()
    volatility = fit.params.to_numpy()[model.num_params :][: model.volatility.num_params]
    return Answer(
        -fit.loglikelihood, np.max(b - a @ volatility, initial=0), fit.convergence_flag == 0
    )


@workload
def arch_garch(run):
    return fit_arch(returns("sp500"))


@workload
def arch_gjr_student(run):
    return fit_arch(returns("nasdaq"), mean="AR", lags=2, o=1, dist="t")


@workload
def arch_egarch_skewed(run):
    return fit_arch(returns("wti", "DCOILWTICO")["2005":], vol="EGARCH", o=1, dist="skewt")


@workload
def arch_tarch(run):
    """The model of arch's own tutorial; absolute values make it slightly nonsmooth."""
    return fit_arch(returns("sp500"), o=1, power=1.0, dist="t")


# ---------------------------------------------------------------- PyPortfolioOpt (SLSQP)


def market(assets, seed):
    """Annual expected returns and covariance, estimated from a three-factor price history."""
    import pandas as pd
    from pypfopt import expected_returns, risk_models

    rng = np.random.default_rng(seed)
    loadings = rng.normal([[1.0], [0.0], [0.0]], 0.4, (3, assets))
    daily = (
        rng.normal(0, 0.007, (1000, 3)) @ loadings
        + rng.uniform(1e-4, 9e-4, assets)
        + rng.normal(size=(1000, assets)) * rng.uniform(0.006, 0.02, assets)
    )
    prices = pd.DataFrame(100 * np.cumprod(1 + daily, axis=0))
    return (
        expected_returns.mean_historical_return(prices).to_numpy(),
        risk_models.sample_cov(prices).to_numpy(),
    )


def allocate(run, mean, cov, objective, args, bounds=(0, 1), constraints=()):
    from pypfopt import EfficientFrontier

    frontier = EfficientFrontier(mean, cov, weight_bounds=bounds)
    frontier.nonconvex_objective(objective, args, constraints=list(constraints), solver="SLSQP")
    w = frontier.weights
    rows = [abs(c["fun"](w)) if c["type"] == "eq" else -c["fun"](w) for c in constraints]
    violation = max(abs(w.sum() - 1), bounds[0] - w.min(), w.max() - bounds[1], *rows)
    return Answer(float(objective(w, *args)), violation)


@workload
def pypfopt_sharpe(run):
    from pypfopt.objective_functions import sharpe_ratio

    mean, cov = market(20, 1)
    return allocate(run, mean, cov, sharpe_ratio, (mean, cov), bounds=(0, 0.15))


@workload
def pypfopt_risk_parity(run):
    """The cap binds, so exact parity is out of reach."""

    def deviation(w, cov):
        share = w * (cov @ w)
        return np.sum((share[:, None] - share) ** 2) / share.sum() ** 2

    mean, cov = market(15, 2)
    return allocate(run, mean, cov, deviation, (cov,), bounds=(0.01, 0.08))


@workload
def pypfopt_kelly_sectors(run):
    def kelly(w, mean, cov):
        return 1.5 * w @ cov @ w - w @ mean

    mean, cov = market(40, 3)
    sectors = [{"type": "ineq", "fun": lambda w, k=k: 0.3 - w[k::5].sum()} for k in range(5)]
    return allocate(run, mean, cov, kelly, (mean, cov), (-0.05, 0.2), sectors)


# ---------------------------------------------------------------- pyhf (SLSQP)


def histfactory(bins, seed):
    """A bump on two backgrounds, with normalisation, shape and statistical uncertainties."""
    import pyhf

    x = np.linspace(0, 1, bins)
    signal, falling, flat = (
        25 * np.exp(-(((x - 0.6) / 0.12) ** 2)),
        400 * np.exp(-3 * x),
        30 + 0 * x,
    )

    def sample(name, data, *modifiers):
        return {
            "name": name,
            "data": data.tolist(),
            "modifiers": [dict(zip(("name", "type", "data"), m, strict=False)) for m in modifiers],
        }

    model = pyhf.Model(
        {
            "channels": [
                {
                    "name": "signal_region",
                    "samples": [
                        sample(
                            "signal",
                            signal,
                            ("mu", "normfactor", None),
                            ("efficiency", "normsys", {"hi": 1.08, "lo": 0.92}),
                        ),
                        sample(
                            "falling",
                            falling,
                            ("rate", "normsys", {"hi": 1.15, "lo": 0.87}),
                            (
                                "slope",
                                "histosys",
                                {
                                    "hi_data": (falling * (0.95 + 0.2 * x)).tolist(),
                                    "lo_data": (falling * (1.05 - 0.2 * x)).tolist(),
                                },
                            ),
                            ("simulation", "staterror", (0.04 * falling).tolist()),
                        ),
                        sample("flat", flat, ("fakes", "normsys", {"hi": 1.3, "lo": 0.7})),
                    ],
                }
            ]
        },
        poi_name="mu",
    )
    counts = np.random.default_rng(seed).poisson(0.7 * signal + 1.05 * falling + flat)
    return model, counts.tolist() + model.config.auxdata


@workload
def pyhf_fit(run):
    import pyhf

    model, data = histfactory(15, 1)
    _, value = pyhf.infer.mle.fit(data, model, return_fitted_val=True, method="SLSQP")
    return Answer(float(value))


@workload
def pyhf_profile_scan(run):
    import pyhf

    model, data = histfactory(6, 2)
    strengths = np.linspace(0, 3, 5)
    fits = [
        pyhf.infer.mle.fixed_poi_fit(mu, data, model, return_fitted_val=True, method="SLSQP")
        for mu in strengths
    ]
    fixed = np.array([values[model.config.poi_index] for values, _ in fits])
    return Answer(float(sum(value for _, value in fits)), abs(fixed - strengths).max())


@workload
def pyhf_hypotest(run):
    """The first example of pyhf's manual. The objective sums its two fits to the observed data."""
    import pyhf

    model = pyhf.simplemodels.uncorrelated_background([12.0, 11.0], [50.0, 52.0], [3.0, 7.0])
    cls = pyhf.infer.hypotest(1.0, [51, 48, *model.config.auxdata], model, test_stat="qtilde")
    return Answer(float(sum(r.fun for r in run.results[:2])), success=abs(cls - 0.052515) < 1e-4)


# ---------------------------------------------------------------- statsmodels


@workload
def statsmodels_poisson(run):
    """With the exact Hessian; natively trust-constr."""
    import statsmodels.api as sm

    data = sm.datasets.randhie.load_pandas()
    model = sm.Poisson(data.endog, sm.add_constant(data.exog))
    fit = model.fit(method="minimize", min_method="trust-constr", maxiter=200, disp=0)
    return Answer(-fit.llf, success=fit.mle_retvals["converged"])


@workload
def statsmodels_constrained_logit(run):
    import statsmodels.api as sm

    data = sm.datasets.spector.load_pandas()
    fit = sm.Logit(data.endog, sm.add_constant(data.exog)).fit(
        method="minimize",
        min_method="SLSQP",
        maxiter=100,
        disp=0,
        bounds=[(None, None)] + [(0, None)] * 3,
        constraints={"type": "ineq", "fun": lambda b: 4 - b[1] - b[3]},
    )
    b = fit.params.to_numpy()
    return Answer(-fit.llf, max(b[1] + b[3] - 4, -b[1:].min()), fit.mle_retvals["converged"])


@workload
def statsmodels_arima(run):
    import statsmodels.api as sm

    inflation = sm.datasets.macrodata.load_pandas().data["infl"].to_numpy()
    model = sm.tsa.ARIMA(inflation, order=(2, 0, 1))
    fit = model.fit(
        method="innovations_mle",
        method_kwargs={"minimize_kwargs": {"method": "L-BFGS-B"}},
    )
    return Answer(-fit.llf)


@workload
def statsmodels_holt_winters(run):
    import statsmodels.api as sm
    from statsmodels.datasets import elec_equip

    orders = elec_equip.load_pandas().data.to_numpy().ravel()
    fit = sm.tsa.ExponentialSmoothing(
        orders, trend="add", seasonal="mul", seasonal_periods=12
    ).fit()
    return Answer(fit.sse)


# ---------------------------------------------------------------- lmfit


def fit_curve(model, parameters, x, y, method, **keywords):
    fit = model.fit(y, parameters, x=x, method=method, calc_covar=False, **keywords)
    fit.fit_report()
    return Answer(fit.chisqr, success=fit.success)


@workload
def lmfit_two_peaks(run):
    from lmfit.models import ExponentialModel, GaussianModel

    model = ExponentialModel() + GaussianModel(prefix="a_") + GaussianModel(prefix="b_")
    x = np.linspace(1, 250, 250)
    y = model.eval(
        x=x,
        amplitude=99,
        decay=91,
        a_amplitude=4250,
        a_center=107,
        a_sigma=16.7,
        b_amplitude=2490,
        b_center=153,
        b_sigma=13.8,
    )
    y += np.random.default_rng(1).normal(0, 2.5, x.size)
    start = model.make_params(
        amplitude=90,
        decay=80,
        a_amplitude=3000,
        b_amplitude=2000,
        a_center=dict(value=105, min=75, max=125),
        a_sigma=15,
        b_center=dict(value=155, min=125, max=175),
        b_sigma=15,
    )
    return fit_curve(model, start, x, y, "lbfgsb")


@workload
def lmfit_damped_sine(run):
    from lmfit import Model

    def ringing(x, amplitude, frequency, phase, decay):
        return amplitude * np.sin(frequency * x + phase) * np.exp(-decay * x)

    x = np.linspace(0, 15, 300)
    y = ringing(x, 5, 2, -0.1, 0.2) + np.random.default_rng(2).normal(0, 0.2, x.size)
    model = Model(ringing)
    start = model.make_params(
        amplitude=dict(value=4, min=0),
        frequency=1.9,
        phase=dict(value=0, min=-1.5, max=1.5),
        decay=dict(value=0.1, min=0),
    )
    return fit_curve(model, start, x, y, "trust-constr")


@workload
def lmfit_voigt(run):
    from lmfit.models import ConstantModel, VoigtModel

    peak, x = VoigtModel(), np.linspace(0, 20, 200)
    y = peak.eval(peak.make_params(amplitude=30, center=9.2, sigma=0.7), x=x) + 0.5
    y += np.random.default_rng(3).normal(0, 0.15, x.size)
    start = peak.guess(y, x=x) + ConstantModel().make_params(c=0.0)
    return fit_curve(peak + ConstantModel(), start, x, y, "slsqp")


# ---------------------------------------------------------------- scikit-learn (L-BFGS-B)


@workload
def sklearn_gaussian_process(run):
    from sklearn.datasets import load_diabetes
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    x, y = load_diabetes(return_X_y=True)
    kernel = 1.0 * kernels.RBF(0.2) + kernels.WhiteKernel()
    fit = GaussianProcessRegressor(kernel, normalize_y=True).fit(x[:200], y[:200])
    return Answer(-fit.log_marginal_likelihood_value_)


@workload
def sklearn_logistic_float32(run):
    """Single-precision data give a single-precision loss and gradient."""
    from sklearn.datasets import load_breast_cancer
    from sklearn.linear_model import LogisticRegression
    from sklearn.preprocessing import scale

    x, y = load_breast_cancer(return_X_y=True)
    LogisticRegression().fit(scale(x).astype(np.float32), y)
    return Answer(float(run.results[0].fun))


@workload
def sklearn_logistic_digits(run):
    """650 variables, and the default limit of 100 iterations."""
    from sklearn.datasets import load_digits
    from sklearn.linear_model import LogisticRegression
    from sklearn.preprocessing import scale

    x, y = load_digits(return_X_y=True)
    LogisticRegression().fit(scale(x), y)
    return Answer(run.results[0].fun)


@workload
def sklearn_huber(run):
    from sklearn.datasets import load_diabetes
    from sklearn.linear_model import HuberRegressor
    from sklearn.preprocessing import scale

    x, y = load_diabetes(return_X_y=True)
    HuberRegressor().fit(scale(x), y)
    return Answer(run.results[0].fun)


# ---------------------------------------------------------------- OpenMDAO


def drive(problem, optimizer, start=None, **options):
    """Optimise, then read the model as the driver left it.

    The driver runs the model only in the objective; constraints and derivatives ignore their
    argument and describe the last point at which the objective was called.
    """
    import openmdao.api as om

    problem.driver = driver = om.ScipyOptimizeDriver(optimizer=optimizer, disp=False, **options)
    problem.setup()
    problem.set_solver_print(-1)
    for name, value in (start or {}).items():
        problem.set_val(name, value)
    success = problem.run_driver().success
    violations = driver.get_constraint_values(driver_scaling=False, viol=True).values()
    (objective,) = driver.get_objective_values().values()
    return Answer(objective.item(), max((abs(v).max() for v in violations), default=0.0), success)


def sellar():
    import openmdao.api as om
    from openmdao.test_suite.components.sellar_feature import SellarMDA

    problem = om.Problem(SellarMDA())
    problem.model.add_design_var("x", lower=0, upper=10)
    problem.model.add_design_var("z", lower=0, upper=10)
    problem.model.add_objective("obj")
    problem.model.add_constraint("con1", upper=0)
    problem.model.add_constraint("con2", upper=0)
    problem.model.approx_totals()
    return problem


@workload
def openmdao_sellar(run):
    return drive(sellar(), "SLSQP", tol=1e-8)


@workload
def openmdao_paraboloid(run):
    import openmdao.api as om

    problem = om.Problem()
    model = problem.model
    model.add_subsystem(
        "both", om.ExecComp(["f = (x - 3)**2 + x*y + (y + 4)**2 - 3", "g = x + y"]), promotes=["*"]
    )
    model.add_design_var("x", lower=-50, upper=50)
    model.add_design_var("y", lower=-50, upper=50)
    model.add_objective("f")
    model.add_constraint("g", lower=0, upper=10)
    return drive(problem, "trust-constr", {"x": 3.0, "y": -4.0})


@workload
def openmdao_beam(run):
    import openmdao.api as om
    from openmdao.test_suite.test_examples.beam_optimization.beam_group import BeamGroup

    problem = om.Problem(BeamGroup(E=1.0, L=1.0, b=0.1, volume=0.01, num_elements=20))
    return drive(problem, "SLSQP", tol=1e-9)


@workload
def openmdao_two_bar_truss(run):
    """Least mass under yield and buckling, in SI units with the usual `ref` scaling."""
    import openmdao.api as om

    problem = om.Problem()
    model = problem.model
    model.add_subsystem(
        "truss",
        om.ExecComp(
            [
                "mass = 7850 * 2*pi * d * 0.0025 * (0.58 + h**2)**0.5",
                "stress = 1.5e5 * (0.58 + h**2)**0.5 / (pi * 0.0025 * d * h) / 4.2e8",
                "buckling = 1.5e5 * (0.58 + h**2)**1.5 * 8 / (pi**3 * 0.0025 * d**3 * h * 2.1e11)",
            ]
        ),
        promotes=["*"],
    )
    model.add_design_var("d", lower=0.005, upper=0.2, ref=0.05)
    model.add_design_var("h", lower=0.1, upper=2.0)
    model.add_objective("mass", ref=10)
    model.add_constraint("stress", upper=1)
    model.add_constraint("buckling", upper=1)
    return drive(problem, "SLSQP", {"d": 0.1, "h": 1.5})


# ---------------------------------------------------------------- SciPy's global optimisers


def lennard_jones(x):
    atoms = x.reshape(-1, 3)
    apart = atoms[:, None] - atoms
    square = (apart**2).sum(axis=-1) + np.diag(np.full(len(atoms), np.inf))
    sixth = square**-3
    force = (24 * sixth - 48 * sixth**2) / square
    return 2 * np.sum(sixth**2 - sixth), (force[..., None] * apart).sum(axis=1).ravel()


@workload(by_option=True)
def scipy_basinhopping_cluster(run):
    start = np.random.default_rng(1).uniform(-1, 1, 15)
    best = optimize.basinhopping(
        lennard_jones,
        start,
        niter=20,
        rng=1,
        minimizer_kwargs={"method": run.method("L-BFGS-B"), "jac": True},
    )
    return Answer(best.fun, success=best.success)


@workload(by_option=True)
def scipy_basinhopping_constrained(run):
    def wavy(x):
        return np.cos(14.5 * x[0] - 0.3) + (x[1] + 0.2) * x[1] + (x[0] + 0.2) * x[0]

    best = optimize.basinhopping(
        wavy,
        [1.0, 1.0],
        niter=60,
        rng=2,
        minimizer_kwargs={
            "method": run.method("SLSQP"),
            "bounds": [(-2, 2)] * 2,
            "constraints": {"type": "ineq", "fun": lambda x: x.sum()},
        },
    )
    return Answer(best.fun, -best.x.sum(), best.success)


@workload
def scipy_evolution_polish(run):
    t = np.linspace(0, 10, 40)
    y = 3 * np.exp(-1.5 * t) + np.exp(-0.2 * t) + np.random.default_rng(3).normal(0, 0.02, t.size)
    best = optimize.differential_evolution(
        lambda p: np.sum((p[0] * np.exp(-p[1] * t) + p[2] * np.exp(-p[3] * t) - y) ** 2),
        [(0, 10), (0.5, 5), (0, 10), (0, 0.5)],
        rng=3,
    )
    return Answer(best.fun)


@workload
def scipy_evolution_spring(run):
    """The tension spring; natively polished by trust-constr."""

    def limits(x):
        d, coil, turns = x
        return [
            1 - coil**3 * turns / (71785 * d**4),
            (4 * coil**2 - d * coil) / (12566 * (coil * d**3 - d**4)) + 1 / (5108 * d**2) - 1,
            1 - 140.45 * d / (coil**2 * turns),
            (d + coil) / 1.5 - 1,
        ]

    best = optimize.differential_evolution(
        lambda x: (x[2] + 2) * x[1] * x[0] ** 2,
        [(0.05, 2), (0.25, 1.3), (2, 15)],
        rng=4,
        constraints=optimize.NonlinearConstraint(limits, -np.inf, 0),
    )
    return Answer(best.fun, max(limits(best.x)), best.success)


# ---------------------------------------------------------------- the tutorial's recipes


def pendulum_data():
    t = np.linspace(0, 6, 120)
    return t, 0.8 * np.exp(-0.3 * t) * np.cos(2.1 * t) + np.random.default_rng(5).normal(
        0, 0.02, 120
    )


@workload(by_option=True)
def jax_damped_pendulum(run):
    """Values and gradients are JAX's arrays, for the constraint too."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    t, y = pendulum_data()

    def misfit(p):
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t) - y) ** 2)

    def damping(p):
        return 0.12 - p[1] / jnp.hypot(p[1], p[2])

    both, limit = jax.jit(jax.value_and_grad(misfit)), jax.jit(damping)
    row = {"type": "ineq", "fun": limit, "jac": jax.jit(jax.grad(damping))}
    start = np.array([1.0, 0.1, 2.0])
    both(start), limit(start), row["jac"](start)  # so that neither run pays for compiling
    wrap = (lambda f: f) if run.swapped else (lambda f: lambda x: jax.tree.map(np.array, f(x)))
    row = row | {key: wrap(row[key]) for key in ("fun", "jac")}
    method = run.method("SLSQP")
    fit = optimize.minimize(wrap(both), start, jac=True, constraints=row, method=method, tol=1e-10)
    return Answer(float(fit.fun), -float(limit(fit.x)))


@workload(by_option=True)
def torch_softmax_classifier(run):
    """The value is a tensor that tracks gradients, which SciPy's methods would refuse."""
    import torch
    from sklearn.datasets import load_digits

    X, y = (torch.tensor(part) for part in load_digits(return_X_y=True))

    def both(w):
        w = torch.tensor(w, requires_grad=True)
        loss = torch.nn.functional.cross_entropy(X / 16 @ w.reshape(64, 10), y) + 1e-3 * w @ w
        slope = torch.autograd.grad(loss, w)[0]
        return (loss, slope) if run.swapped else (loss.item(), slope.numpy())

    fit = optimize.minimize(both, np.zeros(640), jac=True, method=run.method("L-BFGS-B"))
    return Answer(fit.fun)


if __name__ == "__main__":
    sys.exit(main(globals()))
