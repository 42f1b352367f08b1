"""A closed-loop controller for a stirred reactor, with warm starts and one infeasible step.

Each minute it plans the coolant's temperature over a horizon, and applies the first move.
"""

import numpy as np
from scipy.optimize import minimize

from scipy_ipm import ripopt_method

horizon, most_kelvin = 15, 365.0


def advance(reactant, kelvin, coolant):
    """The state a minute later: mol/l of reactant, and the temperature."""
    reacted = 0.1 * np.exp(4000 * (1 / 350 - 1 / kelvin)) * reactant
    heating = 0.1 * (350 - kelvin) + 40 * reacted + 0.2 * (coolant - kelvin)
    return reactant + 0.1 * (1 - reactant) - reacted, kelvin + heating


def plan(state, start, last):
    def dynamics(z):
        reactant, kelvin, coolant = z.reshape(3, horizon)
        before = np.r_[state[0], reactant[:-1]], np.r_[state[1], kelvin[:-1]]
        return np.r_[reactant, kelvin] - np.concatenate(advance(*before, coolant))

    def cost(z):  # Little reactant is to be left over, which calls for a hot reactor.
        reactant, _, coolant = z.reshape(3, horizon)
        return np.sum(reactant**2) + 1e-4 * np.sum(np.diff(coolant) ** 2)

    return minimize(
        cost,
        start,
        method=ripopt_method,
        bounds=[(0, 1)] * horizon + [(300, most_kelvin)] * horizon + [(330, 370)] * horizon,
        constraints={"type": "eq", "fun": dynamics},
        options={"warm_start": last},
    )


state, last, steps = (0.6, 345.0), None, []
start = np.repeat([*state, 350.0], horizon)
for minute in range(20):
    if minute == 10:  # An upset heats the reactor by more than one minute's cooling can undo.
        state = state[0], state[1] + 12
    result = plan(state, start, last)
    if result.success:
        last, coolant = result, result.x[2 * horizon]
        rows = result.x.reshape(3, horizon)
        start = np.column_stack((rows[:, 1:], rows[:, -1])).ravel()  # the plan, a minute on
    else:  # No plan keeps the limit. Cool as hard as possible, and keep the last good result.
        coolant = 330.0
        print(result.message)
    state = advance(*state, coolant)
    steps.append(result)
    print(
        f"minute {minute:2}: {state[1]:.1f} K with coolant at {coolant:.1f} K; "
        f"status {result.status}, {result.nit} iterations, {result.nfev} calls"
    )
