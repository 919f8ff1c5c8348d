"""A Gymnasium safety shield that learns a set of models online and vetoes unsafe actions.

Importing the package registers its envs, if Gymnasium is installed. All else loads on first use.
"""

from typing import TYPE_CHECKING

from zrls_gym._base import checkout, lazy
from zrls_gym._compat import finder
from zrls_gym.version import VERSION

if TYPE_CHECKING:
    from zrls_gym import paper
    from zrls_gym import sb3 as sb3
    from zrls_gym._base.errors import InputError, ShieldWarning, SpecError
    from zrls_gym.learning.learner import Learner
    from zrls_gym.logs.reading import read_log
    from zrls_gym.models.estimator import EFZRLS
    from zrls_gym.sets.matrix_zonotope import MatrixZonotope
    from zrls_gym.sets.zonotope import Zonotope
    from zrls_gym.shields.safety_filter import SafetyFilter
    from zrls_gym.shields.vector import VectorShield
    from zrls_gym.shields.wrapper import Shield
    from zrls_gym.spec.schema import load_spec
    from zrls_gym.tools.attack.checking import check
    from zrls_gym.tools.fitting.fitting import fit
    from zrls_gym.tools.reaching.reaching import reachable_sets
    from zrls_gym.tools.scoring.replaying import replay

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
    "fit",
    "load_spec",
    "paper",
    "reachable_sets",
    "read_log",
    "replay",
]

checkout.extend(__path__)
lazy.export(globals())
finder.install()

try:
    from zrls_gym import registration
except ImportError as error:
    if "gymnasium" not in str(error):
        raise
else:
    registration.register_envs()
