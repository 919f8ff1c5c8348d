"""`--suggest`: the bounds that `zrls fit` would give a log, for the spec's own terms."""

from pathlib import Path

from zrls_gym._base.errors import InputError
from zrls_gym.learning.fitting.model import with_bounds
from zrls_gym.learning.fitting.steps import Steps
from zrls_gym.learning.fitting.text import first_line
from zrls_gym.learning.learner import Learner
from zrls_gym.tools.fitting.remarks import log_text

# As this release begins a suggestion, and as earlier ones did.
_OWN = tuple(
    line.encode()
    for line in (first_line("replay"), first_line("replay").replace(" by ", " to a log by "))
)


def check_target(path: Path) -> None:
    """Refuse to replace anything but an earlier suggestion."""
    if path.is_file():
        with path.open("rb") as file:
            head = file.read(max(map(len, _OWN)))
        if head and not head.startswith(_OWN):
            raise InputError(f"--suggest {path} exists, and is no suggestion: choose another name")


def suggested_spec(learner: Learner, steps: Steps) -> str:
    """Return the learner's spec as TOML, with each noise bound and range fitted to the steps."""
    return log_text(with_bounds(learner.spec, steps).spec, learner.spec, steps, "replay")
