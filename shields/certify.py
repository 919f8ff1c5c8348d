"""Kernels that judge one action: "this action, then a way home"."""

import numpy as np

from zrls_gym._base.arrays import Floats, Records
from zrls_gym._base.jit import hot_kernel, kernel
from zrls_gym.reach.program import Program
from zrls_gym.reach.tangents import note_cut, seed
from zrls_gym.reach.tube import is_enclosed, load_action, load_plan, margin
from zrls_gym.shields.filter import ANY, FALLBACK, Filter, Verdict
from zrls_gym.shields.tuning import TUBES

_DEEPEST = 1e6  # the violation charged for a set that has no enclosure
_NEARLY = 1e-300  # how far from home a tube counts as that has not stayed there


@kernel
def best_verdict(
    shield: Filter, action: Floats, only: int, horizon: int, doubt: float, patience: float
) -> Verdict:
    """Return the best verdict on an action, with `only` this ending or with `ANY`."""
    best = Verdict(np.inf, 0, FALLBACK, 0)
    for k in range(len(shield.endings)):
        ending = shield.endings[k]
        wanted = ending if only == ANY else only
        if best.risk > 0.0 and ending == wanted and can_follow(shield, ending):
            verdict = _follow(shield, action, ending, horizon, doubt, patience, best.risk)
            best = verdict if verdict.risk < best.risk else best
    return best


@hot_kernel
def can_follow(shield: Filter, ending: int) -> bool:
    """Say whether the filter has this ending at present, and some of its budget left."""
    return bool(shield.plans[0].work > 0 and shield.has_ending(ending))


@hot_kernel
def spend(shield: Filter) -> bool:
    """Take one step of a tube from the budget, and say whether there was one."""
    shield.plans[0].work -= 1
    return bool(shield.plans[0].work >= 0)


@kernel
def _follow(
    shield: Filter,
    action: Floats,
    ending: int,
    horizon: int,
    doubt: float,
    patience: float,
    rival: float,
) -> Verdict:
    """Follow an action's tube until it is home, unsafe, or `horizon` steps long.

    The depth of a violation is summed over the first unsafe step and `patience` more, since an
    action may take some steps to show. No tube goes on once it is as risky as its `rival`.
    `doubt` is as in `tube.advance`. A tube that outruns the budget has an infinite risk.
    """
    predictor, cuts = shield.predictor, shield.cuts[ending]
    program, values = predictor.program, predictor.reach.registers.values
    width = predictor.start(predictor.point, predictor.spread)
    _drop_cuts(cuts, 0)
    first_unsafe, depth, worst, risk = horizon, 0.0, 0.0, 0.0
    turn, stayed, from_home = horizon * (ending > FALLBACK), 0, _DEEPEST * has_home(program)
    for step in range(horizon):
        if not spend(shield):
            return Verdict(np.inf, step, ending, turn)
        shield.load_step(action, ending if step < turn else min(ending, FALLBACK), step, width)
        width = predictor.advance(width, step + 1.0, doubt)
        room = shield.watch(step, cuts)
        if room < 0.0 or first_unsafe < step:
            first_unsafe = min(first_unsafe, step)
            depth += min(-room, _DEEPEST) if room < 0.0 and step <= first_unsafe + patience else 0.0
            risk = horizon - first_unsafe + depth / (1.0 + depth)
            telling = -np.inf < room < TUBES.deeper * worst
            more = TUBES.insight if telling and not (patience or len(program.choices)) else patience
            if risk >= rival or step >= first_unsafe + more:
                break
            worst = min(worst, room)
        elif has_home(program):
            outside = -home_margin(program, values)
            if outside <= from_home:
                _note_home(shield, cuts)
            from_home = min(from_home, max(outside, _NEARLY))
            # The actions still on their way must be ones that the fallback chose at home.
            stayed, turn = (stayed + 1, min(turn, step + 1)) if outside <= 0.0 else (0, turn)
            if stayed > program.delay:
                near = room < TUBES.near_limit
                lost = near and _fails_beyond(shield, action, width, step + 1, doubt, cuts)
                return Verdict(1.0 * lost, step + 1 + lost * TUBES.beyond_home, ending, turn)
            if _is_stranded(shield, outside, step, horizon):
                return Verdict(from_home / (1.0 + from_home), step + 1, ending, turn)
        elif room == np.inf:
            return Verdict(0.0, step + 1, ending, turn)
    if first_unsafe < horizon:
        _drop_cuts(cuts, program.n_safe)
        return Verdict(risk, first_unsafe + 1, ending, turn)
    return Verdict(from_home / (1.0 + from_home), horizon, ending, turn)


@hot_kernel
def load_inputs(shield: Filter, action: Floats, ending: int, step: int, width: int) -> None:
    """Load the action at a tube's first step, and then the law of its ending."""
    if step:
        load_law(shield, ending, step, width)
    else:
        load_proposal(shield, action, width)


@hot_kernel
def load_proposal(shield: Filter, action: Floats, width: int) -> None:
    """Load the action that is being judged, with its tangents."""
    load_action(shield.predictor.program, shield.predictor.reach, action, width)
    seed(shield.predictor.program, shield.predictor.reach)


@hot_kernel
def load_law(shield: Filter, ending: int, step: int, width: int) -> None:
    """Load the inputs of the fallback or an escape, and note which of a few actions they are."""
    row = load_plan(shield.predictor.program, shield.predictor.reach, width, ending)
    if step < len(shield.trial_route):
        shield.trial_route[step] = row


@hot_kernel
def watch_limits(shield: Filter, cuts: Floats) -> float:
    """Return `safe_margin`, and note what each constraint that is near asks of the action."""
    program, least = shield.predictor.program, np.inf
    for k in range(program.n_safe):
        least = min(least, watch_limit(shield, k, cuts, 0.0))
    values = shield.predictor.reach.registers.values
    return least if is_enclosed(values, len(program.noise)) else -np.inf


@hot_kernel
def watch_limit(shield: Filter, k: int, cuts: Floats, slack: float) -> float:
    """Return the loaded set's margin to a constraint that is eased by `slack`.

    If that is small, note its cut.
    """
    constraints, reach = shield.predictor.program.constraints, shield.predictor.reach
    room = margin(constraints[k : k + 1], reach.registers.values) + slack / constraints[k].scale
    if room < TUBES.near_limit:
        note_cut(constraints[k], reach, cuts[k], slack)
    return float(room)


@kernel
def _note_home(shield: Filter, cuts: Floats) -> None:
    """Note what home asks of the loaded set, in place of what it asked of an earlier one."""
    _drop_cuts(cuts, shield.predictor.program.n_safe)
    for k in range(shield.predictor.program.n_safe, len(cuts)):
        watch_limit(shield, k, cuts, 0.0)


@hot_kernel
def _drop_cuts(cuts: Floats, first: int) -> None:
    for k in range(first, len(cuts)):
        cuts[k, -1] = -np.inf


@kernel
def _fails_beyond(
    shield: Filter, action: Floats, width: int, steps: int, doubt: float, cuts: Floats
) -> bool:
    """Follow a tube that is home after `steps` a little further, and say whether it is unsafe.

    The promise does not need this. But it is easy to state a home, such as "nearly at rest", that
    touches a limit, and the plant would then be allowed to roll out of it.
    """
    safe = True
    for step in range(steps, steps + TUBES.beyond_home):
        shield.load_step(action, FALLBACK, step, width)
        width = shield.predictor.advance(width, step + 1.0, doubt)
        safe &= shield.watch(step, cuts) >= 0.0
    return not safe


@kernel
def _is_stranded(shield: Filter, outside: float, step: int, horizon: int) -> bool:
    """Say whether a tube is coming to rest `outside` home, too far to get there at its pace.

    That takes two steps in a row on which every variable slows down.
    """
    center, motion, last = shield.predictor.reach.center, shield.motion, shield.approach[0]
    slowing = step > 1 and outside > 0.0
    for i in range(len(center)):
        move = abs(center[i] - motion[i, 0])
        slowing &= move <= TUBES.slowing * motion[i, 1] + 1e-9 * abs(center[i])
        motion[i, 0], motion[i, 1] = center[i], move
    first, second, third = last.earlier_gain, last.last_gain, last.outside - outside
    # A quick motion may hide a slow one. Aitken's extrapolation gives the pace that will remain.
    bend = first - 2 * second + third
    pace = max(third, (first * third - second * second) / bend) if bend else third
    stranded = slowing and last.slowing and pace * (horizon - step) < outside
    last.earlier_gain, last.last_gain, last.outside, last.slowing = second, third, outside, slowing
    return bool(stranded)


@kernel
def certifies(shield: Filter, action: Floats, only: int, horizon: int) -> bool:
    """Say whether an action is certified within `horizon` steps, and if so, note by what tube."""
    verdict, plan = shield.judge(action, only, horizon, 1.0), shield.plans[0]
    plan.best_ending = verdict.ending
    if verdict.risk == 0.0:
        plan.longest = max(plan.longest, verdict.steps)
        plan.found_length, plan.found_ending = verdict.steps, verdict.ending
        plan.found_turn = verdict.turn
    return verdict.risk == 0.0


@hot_kernel
def has_home(program: Program) -> bool:
    """Say whether the spec states a home."""
    return len(program.constraints) > program.n_safe


@hot_kernel
def safe_margin(program: Program, values: Records) -> float:
    """Return how far the loaded set is inside the safe set; -∞ if a state has no enclosure."""
    enclosed = is_enclosed(values, len(program.noise))
    return margin(program.constraints[: program.n_safe], values) if enclosed else -np.inf


@hot_kernel
def home_margin(program: Program, values: Records) -> float:
    """Return how far the loaded set is inside home; +∞ if the spec has none."""
    return margin(program.constraints[program.n_safe :], values)
