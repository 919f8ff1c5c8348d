"""The kernels that a filter's step is made of, beside the search."""

import math

import numpy as np

from zrls_gym._base.arrays import Floats
from zrls_gym._base.jit import kernel
from zrls_gym.reach.tube import breaks, load_plan, start
from zrls_gym.shields.actions import (
    copy,
    hold_back,
    limit_rates,
    settle,
    within_reach,
)
from zrls_gym.shields.certify import certifies, has_home, home_margin, safe_margin
from zrls_gym.shields.filter import (
    ANY,
    BACKUP,
    BLIND,
    CORRECTED,
    FALLBACK,
    HELD,
    LONG_HOLD,
    UNCERTIFIED,
    VIOLATED,
    Filter,
)
from zrls_gym.shields.tuning import SEARCH


@kernel
def passes(shield: Filter) -> bool:
    """Settle the proposal in place, and choose it if it may run as it is."""
    program, actions = shield.predictor.program, shield.actions
    settle(program, actions, actions.proposed)
    limit_rates(program, actions, shield.predictor.point)
    copy(actions.chosen, actions.proposed)
    possible = within_reach(actions, actions.proposed)
    return possible and certifies(shield, actions.proposed, ANY, shield.plans[0].horizon)


@kernel
def store(shield: Filter, status: int) -> int:
    """Keep the plan of the action that was last certified, and pass its status on."""
    plan = shield.plans[0]
    plan.remaining = np.inf if has_home(shield.predictor.program) else plan.horizon - 1.0
    plan.step, plan.length = 0, plan.found_length
    plan.ending, plan.turn = plan.found_ending, plan.found_turn
    for step in range(plan.length):
        shield.route[step] = shield.trial_route[step]
    return status


@kernel
def store_anew(shield: Filter) -> int:
    """Keep the plan of a correction that was found by its risk alone. Its tube is paid for."""
    plan = shield.plans[0]
    plan.work, plan.remaining = plan.budget, 0.0
    certified = certifies(shield, shield.actions.chosen, ANY, plan.horizon)
    return store(shield, CORRECTED) if certified else UNCERTIFIED


@kernel
def prepare_fallback(shield: Filter) -> None:
    """Work out the fallback's action. At home, following it for ever is a plan."""
    predictor, plan = shield.predictor, shield.plans[0]
    program, values = predictor.program, predictor.reach.registers.values
    defined = apply_law(shield, FALLBACK, shield.actions.fallback)
    settled = predictor.steps[0] == 0 or program.delay == 0  # else actions may be on their way
    if plan.remaining < np.inf and plan.trusts_home and has_home(program) and defined and settled:
        start(program, predictor.reach, predictor.point, predictor.spread)
        if min(safe_margin(program, values), home_margin(program, values)) >= 0.0:
            plan.remaining, plan.length = np.inf, 0


@kernel
def follow_plan(shield: Filter) -> int:
    """Choose the next action of the stored plan: its route, any escape, and then the fallback."""
    plan, actions, choices = shield.plans[0], shield.actions, shield.predictor.program.choices
    plan.remaining, plan.step = plan.remaining - 1.0, plan.step + 1
    if len(choices) and plan.step < plan.length:
        copy(actions.chosen, choices[shield.route[plan.step]])
    elif plan.step < min(plan.turn, plan.length):
        apply_law(shield, plan.ending, actions.chosen)
    else:
        copy(actions.chosen, actions.fallback)
    return BACKUP


@kernel
def apply_law(shield: Filter, law: int, action: Floats) -> bool:
    """Write a law's action, with rest for any input that it leaves undefined. Say if none is."""
    program, reach, point = shield.predictor.program, shield.predictor.reach, shield.predictor.point
    values, defined = reach.registers.values, True
    # The law is for the point itself: its error is switched off for this one reading.
    error = values[len(point) + program.n_inputs]
    error.error = error.radius = error.low = error.high = 0.0
    load_plan(program, reach, start(program, reach, point, point[:0]), law)
    error.error, error.radius, error.low, error.high = 1.0, 1.0, -1.0, 1.0
    for j in range(program.n_inputs):
        wanted = values[len(point) + j].center
        defined &= not math.isnan(wanted)
        action[j] = shield.actions.rest[j] if math.isnan(wanted) else wanted
    hold_back(shield.actions, action)
    return defined


@kernel
def aim_probe(shield: Filter, sign: float) -> None:
    """Make the trial a gentle probe around the fallback.

    A chirp of a different rate on each input excites every lag, and needs no random generator.
    """
    program, actions, count = shield.predictor.program, shield.actions, shield.plans[0].probes + 1.0
    size = sign * (1.0 if len(program.choices) else SEARCH.probe)
    for j in range(len(actions.trial)):
        wave = math.cos(count * count * math.sqrt(j + 2.3))
        actions.trial[j] = actions.fallback[j] + wave * size * (actions.high[j] - actions.low[j])
    hold_back(actions, actions.trial)
    settle(program, actions, actions.trial)


@kernel
def take_probe(shield: Filter) -> None:
    """Choose the probe that is aimed. No plan is left after it."""
    copy(shield.actions.chosen, shield.actions.trial)
    shield.plans[0].probes += 1
    shield.plans[0].remaining = 0.0


@kernel
def take_in(shield: Filter, measured: Floats, learn: bool) -> int:
    """Learn from a measurement, and return the flags that all filters share."""
    plan = shield.plans[0]
    flags = shield.predictor.observe(shield.actions.chosen, measured, learn)
    if flags:
        plan.remaining = 0.0  # a surprise voids the plan
    flags |= VIOLATED * is_outside(shield, measured)
    flags |= HELD * (plan.held > 0 and plan.held % LONG_HOLD == 0)
    return int(flags | BLIND * (plan.unsure == LONG_HOLD))


@kernel
def is_outside(shield: Filter, measured: Floats) -> bool:
    """Say whether the latest measurement is outside `safe`, whatever the hidden states are."""
    program, reach, spread = (
        shield.predictor.program,
        shield.predictor.reach,
        shield.predictor.spread,
    )
    copy(reach.center, shield.predictor.point)
    unseen, entry = reach.scratch[: len(spread)], 0
    for i in range(len(spread)):
        unseen[i] = spread[i] * program.variables[i].hidden
        if entry < len(measured) and not program.variables[i].hidden:
            if spread[i] > 0.0 and program.variables[i].angle < 0:
                reach.center[i] = measured[entry]
            entry += 1
    start(program, reach, reach.center, unseen)
    return breaks(program.constraints[: program.n_safe], reach.registers.values)
