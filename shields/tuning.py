"""The constants that both filters were tuned with. The promise rests on none of them.

They decide which actions are tried, and when a tube is given up. Shares of an action are in widths
of the action box, and margins are in each constraint's own scale.
"""

from typing import NamedTuple

from zrls_gym._base.lanes import LANES
from zrls_gym.learning.predictor import Predictor
from zrls_gym.reach.change import MOST_SHAPED


class _Tubes(NamedTuple):
    near_limit: float = 0.1  # a margin below which a constraint guides the search
    beyond_home: int = 2  # steps for which a tube that gets home that near a limit must stay safe
    # An unsafe tube goes on while its violation deepens, to show what would mend it.
    insight: int = 8  # steps at most
    deeper: float = 1.05  # in each of them
    slowing: float = 0.85  # the most that a move is of the one before it, on the way to rest
    spare_steps: int = 3  # by which the search's tubes may outlast the longest certified one
    fading: float = 0.998  # of that length, in a step


class _Search(NamedTuple):
    resolution: float = 1 / 64  # to which the nearest action is found
    smallest_step: float = 2.0**-12  # that is tried when nothing else lets the plant move
    rounds: int = 6  # of Newton's method
    sweeps: int = 8  # over the half-spaces, in each
    short_move: float = 0.2  # within which home's half-spaces are believed
    sweep: int = 4  # intervals along each input, in search of the least risk
    patience: float = 3.0  # steps after the first unsafe one that count towards a risk
    probe: float = 0.1  # the farthest that a probe goes from the fallback
    # By how many times a step's set is wider than its noise, if
    worth_probing: float = 3.0  # data may narrow it;
    blind: float = 1e3  # its centre means nothing, and cannot warn of danger.


class _Work(NamedTuple):
    allowance: float = 1e8  # operations on a block, for a decision: a few tenths of a second
    instruction: float = 30  # the cost of each, beside that of its row of generators
    term: float = 8
    model: float = 4  # of a block of the model set, which outgrows the cache where it matters


TUBES, SEARCH, WORK = _Tubes(), _Search(), _Work()


def affordable_steps(predictor: Predictor) -> int:
    """Return the default `budget`: as many steps of a tube as a fixed amount of arithmetic buys."""
    program, models = predictor.program, predictor.bounded.generators.size
    size, capacity = predictor.reach.generators.shape
    blocks = capacity / LANES
    cost = len(program.tape) * (WORK.instruction + 2 * blocks)
    cost += program.terms.size * (WORK.term + blocks)
    cost += (size * size + capacity) * blocks + 2 * program.choices.size
    # Under sensor error, each generator of the states may be mapped through the set of models.
    shaped = program.sensed and models * capacity <= MOST_SHAPED
    cost += models * (blocks / 2 if shaped else WORK.model / LANES)
    return max(1, int(WORK.allowance / cost))
