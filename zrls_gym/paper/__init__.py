"""The published algorithms, their least-squares baseline, and model-based reference sets.

From Naderi Akhormeh, Hegazy and Alanwar, *Online Data-Driven Reachability Analysis using Zonotopic
Recursive Least Squares* (2025). docs/paper.md says how the print was read, and what was measured.
Data have one row a step. Each reach function returns R₁ … R_N, without the initial set.
"""

from zrls_gym.paper.known_model import reach_known_linear, reach_known_nonlinear
from zrls_gym.paper.least_squares import AffineLeastSquares, LeastSquares
from zrls_gym.paper.published import Identifier, reach_lipschitz, reach_ltv
from zrls_gym.paper.transitions import covering_radius, lipschitz_constants

__all__ = [
    "AffineLeastSquares",
    "Identifier",
    "LeastSquares",
    "covering_radius",
    "lipschitz_constants",
    "reach_known_linear",
    "reach_known_nonlinear",
    "reach_lipschitz",
    "reach_ltv",
]
