"""More acceptance cases modelled on what goes wrong in constrained minimisation with SciPy.

Each case takes `minimize` (scipy.optimize.minimize without `method`). Usual
demands: f within 1e-5 relative (1e-4 at a kink) and constraints met to 1e-6.
A budget counts every call of the objective, differences included, and is about
ten times what SLSQP needs.
"""

import numpy as np
from scipy import integrate, optimize
from scipy.optimize import LinearConstraint


def close(got, want, rtol=1e-5, atol=0.0):
    error = np.max(np.abs(np.asarray(got, float) - want))
    allowed = atol + rtol * np.max(np.abs(want))
    assert error <= allowed, f"off by {error:.2e}, allowed {allowed:.2e}"


def counted(fun, budget=np.inf):
    """`fun`, counting its calls in `.calls` and failing the case beyond `budget`."""

    def wrapper(x):
        wrapper.calls += 1
        assert wrapper.calls <= budget, f"over the budget of {budget} calls"
        return fun(x)

    wrapper.calls = 0
    return wrapper


def on_simplex(v):
    """The nearest point to v with entries that are nonnegative and sum to 1."""
    shift = np.max((np.cumsum(np.sort(v)[::-1]) - 1) / np.arange(1, v.size + 1))
    return np.maximum(v - shift, 0)


SUM_TO_ONE = {"type": "eq", "fun": lambda w: w.sum() - 1}


# ---------------------------------------------------------------- either/or constraints


def case_either_or_pairs(minimize):
    """With x*y = 0 on each pair, the answer is a minimum along the branch that it ends on."""
    a, b = np.array([1.0, 2.5, 0.8]), np.array([2.0, 0.7, 1.6])
    res = minimize(
        lambda v: np.sum((v[:3] - a) ** 2 + (v[3:] - b) ** 2),
        np.ones(6),
        bounds=[(0, None)] * 6,
        constraints={"type": "eq", "fun": lambda v: v[:3] * v[3:]},
    )
    # Closed form: each pair has two local minima, (a, 0) and (0, b). Either will do.
    first = res.x[:3] > res.x[3:]
    assert res.success
    close(res.x[:3] * res.x[3:], 0, atol=1e-6)
    close(res.fun, np.sum(np.where(first, b, a) ** 2))


def case_store_never_charges_while_discharging(minimize):
    """A lossy store that may not charge and discharge at once earns all it can, also from idle."""
    price = np.array([4.0, 7.0, 2.0, 4.0, 3.0, 2.0])
    cost, run = np.r_[price, -price], np.tril(np.ones((6, 6)))
    level = np.c_[0.9 * run, -run / 0.9]
    # Reference: the LP without the products. Doing both only wastes energy, so its solution
    # obeys them. The cost is convex in the net flows, so every local minimum is global.
    lp = optimize.linprog(
        cost, np.r_[level, -level], np.r_[np.full(6, 1.5), np.zeros(6)], bounds=(0, 1)
    )
    close(lp.x[:6] * lp.x[6:], 0, atol=1e-12)
    for start in (0.5, 0.0):
        res = minimize(
            lambda v: cost @ v,
            np.full(12, start),
            bounds=[(0, 1)] * 12,
            constraints=[
                LinearConstraint(level, 0, 1.5),
                {"type": "eq", "fun": lambda v: v[:6] * v[6:]},
            ],
        )
        assert res.success
        close(res.x[:6] * res.x[6:], 0, atol=1e-6)
        close(res.fun, lp.fun)


# ---------------------------------------------------------------- kinks


def case_tail_loss_by_sorting(minimize):
    """The mean of the worst tenth of the losses, found by sorting, is minimised."""
    rng = np.random.default_rng(3)
    loss = rng.normal(-0.3, [2.0, 3.0, 2.5, 4.0], (120, 4)) + rng.normal(0, 1, (120, 1))
    res = minimize(
        counted(lambda w: np.sort(loss @ w)[-12:].mean(), 850),
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints=SUM_TO_ONE,
    )
    # Reference: the LP in the weights, a threshold and each scenario's excess over it.
    lp = optimize.linprog(
        np.r_[np.zeros(4), 1, np.full(120, 1 / 12)],
        np.c_[loss, -np.ones(120), -np.eye(120)],
        np.zeros(120),
        [np.r_[np.ones(4), np.zeros(121)]],
        [1],
        [(0, 1)] * 4 + [(None, None)] + [(0, None)] * 120,
    )
    assert res.success
    close(res.x.sum(), 1, 1e-6)
    close(res.fun, lp.fun, 1e-4)


def case_blend_by_mean_absolute_error(minimize):
    """Four forecasts are blended for the least mean absolute error."""
    rng = np.random.default_rng(2)
    truth = rng.normal(20, 5, 60)
    F = truth[:, None] + rng.normal([0.5, -1, 0, 1], [2, 3, 2.5, 4], (60, 4))
    res = minimize(
        counted(lambda w: np.abs(F @ w - truth).mean(), 1000),
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints=SUM_TO_ONE,
    )
    # Reference: the LP with each error split into its two signs.
    lp = optimize.linprog(
        np.r_[np.zeros(4), np.full(120, 1 / 60)],
        A_eq=np.r_[np.c_[F, np.eye(60), -np.eye(60)], [np.r_[np.ones(4), np.zeros(120)]]],
        b_eq=np.r_[truth, 1],
    )
    assert res.success
    close(res.x.sum(), 1, 1e-6)
    close(res.fun, lp.fun, 1e-4)


def case_costs_from_lookup_tables(minimize):
    """Load is shared between machines whose costs come from np.interp, two ending on a knot."""
    knots = np.array([0.0, 2, 4, 6, 8])
    slopes = np.array([[1.0, 1.8, 3.1, 4.5], [1.3, 2.2, 2.6, 5.0], [0.7, 2.4, 3.6, 4.0]])
    tables = np.c_[np.zeros(3), np.cumsum(2 * slopes, axis=1)]
    res = minimize(
        counted(
            lambda p: sum(np.interp(q, knots, t) for q, t in zip(p, tables, strict=False)), 2250
        ),
        [3.0, 3.0, 7.0],
        bounds=[(0, 8)] * 3,
        constraints={"type": "eq", "fun": lambda p: p.sum() - 13},
    )
    # Closed form: the tables are convex, so fill the cheapest six and a half segments.
    cheapest = np.sort(slopes, axis=None)
    assert res.success
    close(res.x.sum(), 13, 1e-6)
    close(res.fun, 2 * cheapest[:6].sum() + cheapest[6], 1e-4)


def case_largest_eigenvalue(minimize):
    """The largest eigenvalue is minimised although it is double at the best point."""
    Q = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]

    def top(x):
        M = [[2 + x[0] - 0.4, x[1] + 0.3, 0], [x[1] + 0.3, 2 - x[0] + 0.4, 0], [0, 0, x[0] - 1]]
        return np.linalg.eigvalsh(Q @ M @ Q.T)[-1] + 0.1 * x @ x

    res = minimize(counted(top, 850), [1.0, 1.0], bounds=[(-2, 2)] * 2)
    # Closed form: the eigenvalue is 2 + |x - (0.4, -0.3)|, and the rest is too gentle
    # to pull the minimum off the tip of that cone.
    assert res.success
    close(res.fun, 2 + 0.1 * 0.25, 1e-4)


def case_limits_folded_into_one_max(minimize):
    """Several linear limits passed as one np.max are met where two of them cross."""
    A = np.array([[1.0, 2, 0.5], [2, 0.5, 1], [-1, 1, 1], [0.3, -1, 2]])
    b, aim = np.array([3.0, 3, 4, 5]), np.array([3.0, 2.5, 1.5])
    res = minimize(
        counted(lambda x: np.sum((x - aim) ** 2), 1100),
        np.ones(3),
        constraints={"type": "ineq", "fun": lambda x: -np.max(A @ x - b)},
    )
    # Reference: the dual of this projection is an NNLS problem; two multipliers are positive.
    y = optimize.nnls(np.r_[A.T, [A @ aim - b]], [0, 0, 0, 1])[0]
    step = A.T @ y / (1 - (A @ aim - b) @ y)
    assert res.success
    assert np.max(A @ res.x - b) <= 1e-6
    close(res.fun, step @ step, 1e-4)


def case_trading_cost_with_abs(minimize):
    """A cost on abs(w - held) leaves some holdings untouched, and that counts as solved."""
    held = np.array([0.3, 0.25, 0.2, 0.15, 0.1])
    gain, risk, fee = np.array([2.0, 5.2, 7.5, 3.1, 4.5]), np.array([12.0, 14, 16, 10, 30]), 0.6

    def net(w):
        return np.sum(risk * w * w / 2 - gain * w + fee * np.abs(w - held))

    def best(price):
        pull = gain - price - risk * held
        return np.clip(held + np.sign(pull) * np.maximum(np.abs(pull) - fee, 0) / risk, 0, 1)

    res = minimize(counted(net, 2100), held, bounds=[(0, 1)] * 5, constraints=SUM_TO_ONE)
    # Reference: separable for a given price of the budget; find the price that spends it.
    w = best(optimize.brentq(lambda price: best(price).sum() - 1, -20, 20, xtol=1e-14))
    assert res.success
    close(res.x.sum(), 1, 1e-6)
    close(res.fun, net(w), 1e-4)


# ---------------------------------------------------------------- rounding dust in x0


def case_restart_from_answer_with_dust(minimize):
    """An earlier answer whose zeros came back as 1e-17 is a cheap start for changed data."""
    old = np.array([0.6, -0.2, 0.45, -0.5, 0.3, -0.1, -0.3, 0.02])
    new = old + 0.02 * np.cos(np.arange(8))
    x0 = on_simplex(old)
    x0[x0 == 0] = [8.6e-17, 8.6e-17, 4.4e-17, 7.6e-17, 4.3e-17]
    res = minimize(
        counted(lambda w: np.sum((w - new) ** 2), 190),
        x0,
        constraints=[SUM_TO_ONE, {"type": "ineq", "fun": lambda w: w}],
    )
    # Closed form: projection on the simplex.
    assert res.success
    close(res.fun, np.sum((on_simplex(new) - new) ** 2))


def case_dust_in_place_of_zero(minimize):
    """Starting at 1e-17 costs about the same as starting at 0."""
    aim, calls = np.array([3.0, -1.0, 2.0, 0.5]), []
    for x0 in ([1.0, 0, 0, 0], [1.0, 6e-17, -1e-16, 2e-17]):
        fun = counted(lambda x: np.sum((x - aim) ** 2))
        res = minimize(fun, x0, constraints={"type": "ineq", "fun": lambda x: 4 - x @ x})
        # Closed form: projection on a ball.
        assert res.success
        close(res.fun, (np.linalg.norm(aim) - 2) ** 2)
        calls.append(fun.calls)
    assert calls[1] <= 1.5 * calls[0], f"{calls[1]} calls from dust, {calls[0]} from zeros"


# ---------------------------------------------------------------- saddles


def case_start_on_a_ridge(minimize):
    """A start on a line of symmetry does not end in success at the saddle on that line."""
    res = minimize(
        lambda v: v[0] ** 2 - v[1] ** 2 + v[1] ** 4,
        [1.0, 0.0],
        bounds=[(-2, 2)] * 2,
        jac=lambda v: np.array([2 * v[0], 4 * v[1] ** 3 - 2 * v[1]]),
    )
    # Closed form: x = 0 and y**2 = 1/2. The origin is a saddle.
    assert res.success
    close(res.fun, -0.25)


def case_even_split_is_the_worst(minimize):
    """With economies of scale, the even split of an order is a maximum and is left."""
    res = minimize(
        lambda q: np.sum(8 * q - 0.5 * q * q),
        [2.0, 2.0, 2.0],
        bounds=[(0, 6)] * 3,
        constraints={"type": "eq", "fun": lambda q: q.sum() - 6},
    )
    # Closed form: the cost is concave, so every local minimum gives one supplier all 6.
    assert res.success
    close(res.fun, 30)


def case_product_model_from_zeros(minimize):
    """A table is fitted by row effects times column effects, from all zeros."""
    table = np.array([[4.0, 2.1, 1.2], [2.2, 0.9, 0.4], [6.1, 3.2, 1.4]])
    res = minimize(
        lambda v: np.sum((np.outer(v[:3], v[3:]) - table) ** 2), np.zeros(6), bounds=[(-10, 10)] * 6
    )
    # Reference: the best rank-one fit leaves the smaller singular values. Zero is a saddle.
    assert res.success
    close(res.fun, np.sum(np.linalg.svd(table)[1][1:] ** 2), 1e-4)


# ---------------------------------------------------------------- simulations

TIMES = np.linspace(0.5, 8, 12)


def intermediate(k):
    """The amount of B in A -> B -> C with rates k, in closed form."""
    return 10 * k[0] / (k[1] - k[0]) * (np.exp(-k[0] * TIMES) - np.exp(-k[1] * TIMES))


def case_rates_from_loose_ode_solves(minimize):
    """Rates are fitted through a loose ODE solve, with a long step, in a fair number of runs."""

    def simulated(k):
        return integrate.odeint(
            lambda c, _: [-k[0] * c[0], k[0] * c[0] - k[1] * c[1]],
            [10.0, 0.0],
            np.r_[0, TIMES],
            rtol=1e-4,
            atol=1e-4,
        )[1:, 1]

    data = intermediate([1.3, 0.35]) + np.random.default_rng(4).normal(0, 0.15, 12)
    res = minimize(
        counted(lambda k: np.sum((simulated(k) - data) ** 2), 350),
        [1.0, 0.5],
        bounds=[(0.6, 5), (0.05, 0.55)],
        options={"eps": 1e-3},
    )
    # Reference: least squares on the closed form. The step limits the accuracy to about 1e-3.
    assert res.success
    close(res.x / optimize.least_squares(lambda k: intermediate(k) - data, [1.3, 0.35]).x, 1, 3e-3)


def case_outputs_printed_to_four_decimals(minimize):
    """A model whose results are read back rounded is fitted, given a step that clears them."""
    data = intermediate([1.3, 0.35]) + np.random.default_rng(4).normal(0, 0.15, 12)
    res = minimize(
        counted(lambda k: np.sum((intermediate(k).round(4) - data) ** 2), 500),
        [1.0, 0.5],
        bounds=[(0.6, 5), (0.05, 0.55)],
        options={"eps": 1e-3},
    )
    # Reference: least squares without the rounding. The step limits the accuracy to about 1e-3.
    assert res.success
    close(res.x / optimize.least_squares(lambda k: intermediate(k) - data, [1.3, 0.35]).x, 1, 3e-3)


def case_one_simulation_feeds_every_function(minimize):
    """Functions that share a simulation through a last-point cache do not each rerun it."""
    load, last = np.array([4.0, 9, 1, 6, 2.5]), {"x": None, "runs": 0}

    def simulate(x):
        if not np.array_equal(x, last["x"]):
            last.update(x=x.copy(), runs=last["runs"] + 1, out=(x.sum(), load @ (1 / x), x @ x))
        return last["out"]

    mass = counted(lambda x: simulate(x)[0])
    sag, bulk = counted(lambda x: 8 - simulate(x)[1]), counted(lambda x: 90 - simulate(x)[2])
    res = minimize(
        mass,
        np.full(5, 3.5),
        bounds=[(0.1, 10)] * 5,
        constraints=[{"type": "ineq", "fun": sag}, {"type": "ineq", "fun": bulk}],
    )
    # Closed form: x is proportional to sqrt(load), and the second limit is slack.
    assert res.success
    close(res.fun, np.sqrt(load).sum() ** 2 / 8)
    points = max(mass.calls, sag.calls, bulk.calls)
    assert last["runs"] <= 1.25 * points, f"{last['runs']} simulations for {points} calls of each"


def case_maxfev_limits_the_calls(minimize):
    """maxfev, the name other SciPy methods use, stops the run within one gradient of the limit."""
    fun = counted(optimize.rosen)
    res = minimize(fun, np.full(6, -1.0), bounds=[(-2, 2)] * 6, options={"maxfev": 50})
    # Reference: no method gets from here to the minimum in 50 values.
    assert fun.calls <= 50 + 7, f"{fun.calls} calls"
    assert not res.success
    close(res.fun, optimize.rosen(res.x), 1e-12)


def case_unused_variables_stay_put(minimize):
    """Parameters that no function reads come back as they were given."""
    x0 = np.array([0.0, 0.0, 0.7, 3.0, -2.0])
    res = minimize(
        lambda p: (p[0] - 2) ** 2 + (p[1] - 1) ** 2,
        x0,
        bounds=[(-5, 5), (-5, 5), (0, 10), (0, None), (None, None)],
        constraints={"type": "ineq", "fun": lambda p: 2 - p[0] - p[1]},
    )
    # Closed form: (1.5, 0.5). Nothing gives the other three a reason to move.
    assert res.success
    close(res.fun, 0.5)
    close(res.x[2:], x0[2:], 1e-6)


# ---------------------------------------------------------------- ways of writing a model


def case_largest_float_as_no_limit(minimize):
    """1e20 or the largest float, written for 'no limit', acts as no limit."""
    aim = np.array([3.0, -2.0, 5.0])
    for big in (1e10, 1e20, np.finfo(float).max):
        res = minimize(
            lambda x: np.sum((x - aim) ** 2),
            np.ones(3),
            bounds=[(-big, big), (0, big), (-big, big)],
            constraints=LinearConstraint([[1, 1, 1]], -big, 4),
        )
        # Closed form: (1, 0, 3).
        assert res.success
        close(res.fun, 12)


def case_variable_held_by_a_hairline_range(minimize):
    """A variable held by bounds 1e-10 apart does not disturb the others."""
    H = np.array([[3.0, 1, 0.5], [1, 2, -0.4], [0.5, -0.4, 1.5]])
    g = np.array([1.0, -4, 2])
    res = minimize(
        lambda x: x @ H @ x / 2 + g @ x,
        [2.0, 0, 0],
        bounds=[(2, 2 + 1e-10), (None, None), (None, None)],
        constraints={"type": "ineq", "fun": lambda x: 10 - x.sum()},
    )
    # Reference: a linear solve with the first variable at 2; the constraint is slack.
    x = np.r_[2, np.linalg.solve(H[1:, 1:], -g[1:] - 2 * H[1:, 0])]
    assert res.success
    close(res.fun, x @ H @ x / 2 + g @ x)


def case_failed_runs_return_a_huge_number(minimize):
    """A model that returns 1e12 where it breaks down is still minimised, close to that edge."""

    def cost(x):
        room = 1 - x.sum()
        return 1e12 if room <= 0 else np.sum((x - 2) ** 2) - 0.05 * np.log(room)

    res = minimize(cost, [0.1, 0.2], bounds=[(0, 3)] * 2)
    # Closed form: x = y, and the root of 2 (x - 2) (1 - 2 x) + 0.05 = 0 below 1/2.
    x = (10 - np.sqrt(100 - 16 * 3.95)) / 8
    assert res.success
    close(res.fun, cost(np.array([x, x])))


def case_equality_as_two_inequalities(minimize):
    """A curved equality written as h >= 0 and -h >= 0, as for COBYLA, is solved."""
    c, d = np.array([1.0, -2.0, 0.5]), np.array([1.0, 4.0, 2.0])
    res = minimize(
        lambda x: c @ x,
        [1.0, 1.0, 1.0],
        constraints=[
            {"type": "ineq", "fun": lambda x: d @ x**2 - 3},
            {"type": "ineq", "fun": lambda x: 3 - d @ x**2},
        ],
    )
    # Closed form: the lowest point of a plane on an ellipsoid.
    assert res.success
    close(d @ res.x**2, 3, 1e-6)
    close(res.fun, -np.sqrt(3 * np.sum(c * c / d)))


def case_distance_that_reaches_zero(minimize):
    """A plain norm, not its square, is driven to zero and that counts as solved."""
    aim = np.random.default_rng(8).uniform(-1, 1, 10)
    res = minimize(
        counted(lambda x: np.linalg.norm(x - aim), 2150), np.zeros(10), bounds=[(-2, 2)] * 10
    )
    # Closed form: x = aim.
    assert res.success
    close(res.x, aim, 1e-4)


def case_more_donors_than_observations(minimize):
    """Thirty nearly parallel series are mixed to match six readings; the Hessian has rank six."""
    rng = np.random.default_rng(6)
    D = 50 + 2 * np.arange(6)[:, None] + rng.normal(0, 4, 30) + rng.normal(0, 1, (6, 30))
    y = 50 + 2 * np.arange(6) + rng.normal(0, 3, 6)
    res = minimize(
        lambda w: np.sum((D @ w - y) ** 2),
        np.full(30, 1 / 30),
        bounds=[(0, 1)] * 30,
        constraints=SUM_TO_ONE,
    )
    # Reference: the nearest point of a hull is an NNLS problem; normalise its solution.
    w = optimize.nnls(np.r_[D - y[:, None], np.ones((1, 30))], np.r_[np.zeros(6), 1])[0]
    assert res.success
    close(res.x.sum(), 1, 1e-6)
    close(res.fun, np.sum((D @ w / w.sum() - y) ** 2))


def case_rotation_with_all_nine_conditions(minimize):
    """R'R = I passed whole, three of its nine equations repeated, gives the nearest rotation."""
    M = np.array([[0.8, -0.7, 0.2], [0.5, 0.9, -0.3], [0.1, 0.4, 1.1]])
    res = minimize(
        lambda r: np.sum((r - M.ravel()) ** 2),
        np.eye(3).ravel(),
        constraints={
            "type": "eq",
            "fun": lambda r: (r.reshape(3, 3).T @ r.reshape(3, 3) - np.eye(3)).ravel(),
        },
    )
    # Closed form: the polar factor of M, whose determinant is positive.
    U, _, Vt = np.linalg.svd(M)
    assert res.success
    close(res.x, (U @ Vt).ravel(), 1e-4)


def case_objective_constant_where_feasible(minimize):
    """When every feasible point is equally good, reaching any of them is success."""
    res = minimize(
        lambda x: 3 * x @ x,
        np.full(4, 0.2),
        jac=lambda x: 6 * x,
        bounds=[(0, None)] * 4,
        constraints={"type": "eq", "fun": lambda x: x @ x - 2, "jac": lambda x: 2 * x},
    )
    # Closed form: f is 6 all over the sphere.
    assert res.success
    close(res.fun, 6)


# ---------------------------------------------------------------- what comes back


def case_stopped_early_is_no_worse_than_start(minimize):
    """A run cut short by maxiter does not hand back something worse than its feasible start."""
    aim = np.r_[0.7, 0.5, -np.linspace(0.5, 3, 10)]
    x0 = np.r_[0.55, 0.45, np.zeros(10)]

    def fun(w):
        return np.sum((w - aim) ** 2)

    for limit in (1, 2, 3):
        res = minimize(
            fun, x0, bounds=[(0, 1)] * 12, constraints=SUM_TO_ONE, options={"maxiter": limit}
        )
        # Reference: x0 itself, which is feasible and close to the best point (0.6, 0.4, 0, ...).
        close(res.fun, fun(res.x), 1e-12)
        close(res.x.sum(), 1, 1e-6)
        assert res.fun <= fun(x0) + 1e-9, (
            f"{res.fun - fun(x0):.2e} above the start at maxiter={limit}"
        )


def case_multipliers_are_shadow_prices(minimize):
    """`multipliers` has SLSQP's order and signs: equalities first, and those may be negative."""
    res = minimize(
        lambda x: np.sum((x - [4, 3, 1]) ** 2),
        np.zeros(3),
        constraints=[
            {"type": "ineq", "fun": lambda x: [1 - x[0], 9 - x[1]]},
            {"type": "eq", "fun": lambda x: x.sum() - 3},
        ],
    )
    # Closed form: x = (1, 2, 0), where the gradient (-6, -2, -2) is -2 (1, 1, 1) + 4 (-1, 0, 0).
    assert res.success
    close(res.multipliers, [-2, 4, 0], 1e-4)
