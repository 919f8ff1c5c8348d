"""A Gymnasium safety shield that learns a set of models online and vetoes unsafe actions.

Importing the package registers its envs.
"""

from zrls_gym import paper, registration
from zrls_gym._base import moved
from zrls_gym._base.errors import InputError, ShieldWarning, SpecError
from zrls_gym.learning.learner import Learner
from zrls_gym.models.estimator import EFZRLS
from zrls_gym.reach.homes.checking import check
from zrls_gym.sets.matrix_zonotope import MatrixZonotope
from zrls_gym.sets.zonotope import Zonotope
from zrls_gym.shields.safety_filter import SafetyFilter
from zrls_gym.shields.vector import VectorShield
from zrls_gym.shields.wrapper import Shield
from zrls_gym.spec.schema import load_spec
from zrls_gym.version import VERSION

__version__ = VERSION
__all__ = [
    "EFZRLS",
    "InputError",
    "Learner",
    "MatrixZonotope",
    "SafetyFilter",
    "Shield",
    "ShieldWarning",
    "SpecError",
    "VectorShield",
    "Zonotope",
    "check",
    "load_spec",
    "paper",
]

moved.keep_old_paths()
registration.register_envs()
