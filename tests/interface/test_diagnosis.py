import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der

from tests.problems import MODES, hs71, rosenbrock, smoothing, solve, supplied


@pytest.mark.parametrize("mode", MODES)
def test_infeasible_names_the_conflict_and_nothing_else(mode):
    caps = np.r_[np.full(7, 9.0), 1, 9]
    given = [
        {"type": "eq", "fun": lambda x: x[0] - x[1] - 1},
        {"type": "ineq", "fun": lambda x: x[2] + x[7] - 5},
        NonlinearConstraint(lambda x: x[3] ** 2 + x[4] ** 2, 1, 4),
        LinearConstraint(np.eye(9), ub=caps),
    ]
    problem = {
        "fun": lambda x: x @ x,
        "x0": np.ones(9),
        "bounds": [(0, 2)] * 7 + [(0, 8)] * 2,
        "constraints": given,
    }
    result = solve(problem | supplied(mode, lambda x: 2 * x, lambda x: 2 * np.eye(9)))
    names = ["constraints[1]", "constraints[3] row 7", "bounds[2]"]
    assert result.status == 4 and [conflict["name"] for conflict in result.conflicts] == names
    sides = [conflict["side"] for conflict in result.conflicts]
    assert sides == ["lower", "upper", "upper"]
    assert (
        ", ".join(map("{} ({})".format, names, sides)) + " together" in result.message
        and "Relax" in result.message
    )
    assert sum(conflict["violation"] for conflict in result.conflicts) == pytest.approx(2, abs=1e-5)
    assert f"{result.constr_violation:.3g}" in result.message


def test_a_fixed_variable_can_be_part_of_the_conflict():
    result = solve({
        "fun": rosen, "x0": np.zeros(3), "bounds": [(1, 1), (0, 1), (4, 4)],
        "constraints": LinearConstraint([1, 1, 0], 3),
    })  # fmt: skip
    assert [conflict["name"] for conflict in result.conflicts] == [
        "constraints[0]",
        "bounds[0]",
        "bounds[1]",
    ]


def test_a_conflict_in_a_large_problem():
    problem = smoothing(1000)
    problem["constraints"].append(LinearConstraint(np.eye(1000)[[10, 12]], [0.5, -1], [1, 0]))
    result = solve(problem)
    names = [f"constraints[{index}] row {row}" for index, row in ((0, 10), (0, 11), (2, 0), (2, 1))]
    assert [conflict["name"] for conflict in result.conflicts] == names


def test_crossed_limits_fail_at_once():
    result = solve(rosenbrock() | {"constraints": NonlinearConstraint(lambda x: x, [0, 2], [1, 1])})
    assert (result.status, result.nit) == (4, 0) and "constraints[0] row 1" in result.message


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"fun": lambda x: np.nan}, "fun returned"),
        ({"fun": lambda x: rosen(x) if x[0] <= -1.1 else np.nan}, "fun returned"),
        ({"jac": lambda x: [np.nan, 0]}, "jac returned"),
        ({"x0": [0, np.nan]}, "x0[1]"),
        ({"constraints": {"type": "eq", "fun": lambda x: [0, np.inf]}}, "constraints[0] row 1"),
        (
            {"constraints": {"type": "eq", "fun": sum, "jac": lambda x: [1, np.nan]}},
            "constraints[0].jac",
        ),
    ],
)
def test_nan_names_the_function(change, name):
    result = solve(rosenbrock("gradient") | {"x0": [-1.2, 1.2]} | change)
    assert result.status == 13 and result.message.startswith(name)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: -x[1],
        lambda x: -(x[1] ** 2),
        lambda x: -np.log1p(x[1]),
        lambda x: -(x[1] ** 9),
    ],
)
def test_unbounded_names_the_diverging_variable(fun):
    result = solve(
        {
            "fun": lambda x: fun(x) + (x[0] - 1) ** 2 + x[2],
            "x0": [0, 1, 1],
            "bounds": [(0, 5), (0, None), (0, None)],
        }
    )
    assert result.status == 12 and "x[1]" in result.message
    assert "x[0]" not in result.message and "x[2]" not in result.message


def test_a_wrong_derivative_is_named_and_only_a_wrong_one():
    wrong = solve(rosenbrock("gradient") | {"jac": lambda x: rosen_der(x) * [1, -1] + 1})
    assert wrong.success and wrong.fun < 1e-12 and "supplied jac disagrees" in wrong.message
    too_large = solve({"fun": lambda x: x @ x, "jac": lambda x: 2 * x - 1, "x0": np.ones(1500)})
    assert too_large.status == 8 and "derivative: jac" in too_large.message
    assert too_large.stages == ["main"]
    valley = {
        "fun": lambda x: 1 + abs(x[0] - x[1] ** 2) + 0.1 * (x[1] - 1) ** 2,
        "jac": lambda x: (
            np.copysign(1, x[0] - x[1] ** 2) * np.array([1, -2 * x[1]]) + [0, 0.2 * (x[1] - 1)]
        ),
        "x0": [-1, -2],
    }
    kinked = solve(valley, kinks=False, fallback=False)
    assert kinked.status == 8 and "smooth" in kinked.message


@pytest.mark.parametrize("where", ["jac", "hess", "constraints[0].jac", "constraints[0].hess"])
def test_check_derivatives_names_the_function_and_entry(where):
    problem = hs71()
    assert solve(problem, check_derivatives=True).success
    holder, key = vars(problem["constraints"]) if "." in where else problem, where.split(".")[-1]
    right, entry = holder[key], (2,) if where == "jac" else (1, 2)

    def wrong(*arguments):
        value = right(*arguments)
        value[entry] += 0.05
        return value

    holder[key] = wrong
    with pytest.raises(ValueError, match="disagrees") as caught:
        solve(problem, check_derivatives=True)
    head, *lines = str(caught.value).splitlines()
    assert head.startswith(where + " ") and [line.split(" is")[0].strip() for line in lines] == [
        str(list(entry))
    ]


def test_check_derivatives_finds_one_entry_among_thousands():
    problem = smoothing(3000, "gradient")
    with pytest.raises(ValueError, match=r"\[1234\] is"):
        solve(
            problem | {"jac": lambda x: problem["jac"](x) + np.eye(1, 3000, 1234)[0]},
            check_derivatives=True,
        )


def test_unbounded_along_a_curve():
    parabola = {"type": "eq", "fun": lambda x: x[0] - x[1] ** 2}
    result = solve({"fun": lambda x: -x[0], "x0": [1, 1], "constraints": parabola})
    assert (result.status, result.stages) == (12, ["main"])
