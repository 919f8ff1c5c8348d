"""The live view of a drive, whose keys can steer the car and stop it."""

from typing import Any

import gymnasium as gym

from zrls_gym.envs.drawing.live import LiveWindow

_STOP_KEYS = {"escape", "space", "q"}


class DriveWindow:
    """Shows an env that was made with a `render_mode`. `keyboard` is a policy while it does."""

    def __init__(self, env: gym.Env[Any, Any], steered: bool) -> None:
        self._env = env
        self._window = LiveWindow([("Space", "stop")] + [("←↑↓→", "drive")] * steered)
        self.keyboard = self._window.arrows

    def __call__(self) -> bool:
        """Offer the latest step for drawing, and say whether the user wants the drive to go on."""
        self._window.show(self._env.get_wrapper_attr("view"))
        return not (_STOP_KEYS & self._window.pressed or self._window.closed)

    def close(self) -> None:
        """Close the window."""
        self._window.close()
