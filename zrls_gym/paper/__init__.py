"""The published algorithms, their least-squares baseline, and model-based reference sets.

From Naderi Akhormeh, Hegazy and Alanwar, *Online Data-Driven Reachability Analysis using Zonotopic
Recursive Least Squares* (2025). docs/paper.md says what was measured.
Data have one row a step. Each reach function returns R₁ … R_N, without the initial set.

How the print was read:

- P₀ has a row for each regressor, there is a basis matrix for each entry of the model, and δB is
  5×1, as the shapes demand. Q is m·σ²·I, which is what the proof's sum gives.
- The drift at step k is (k + 1)·σ and not k·σ, since the set describes the last step seen. The
  authors' scripts agree.
- δ and L come from the window, and Z_L from the centre of each sample's own time, as printed. The
  scripts use fresh samples of the true plant, and the latest centre.
- The linear baseline has no Z_ε, as in its own paper. The scripts add one, as `delta` does.
- Example 2 starts at (-1.35, -10.9), as in the authors' run: from the printed (1.35, 10.9) the
  reactor runs away. Example 1's horizon and Example 2's recorded runs are those of the scripts.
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
