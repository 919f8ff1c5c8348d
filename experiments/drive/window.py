"""The live view of a drive, whose keys can steer the car and stop it."""

from typing import Any

import gymnasium as gym

from zrls_gym.envs.drawing.window import Keyboard, Window, with_keys

_STOP_KEYS = {"escape", "space", "q"}


class DriveWindow:
    """Shows an env's "rgb_array" frames. `keyboard` is a policy while it does."""

    def __init__(self, env: gym.Env[Any, Any], steered: bool) -> None:
        self.keyboard = Keyboard(2)
        self._env, self._window = env, Window("JetRacer")
        self._keys = [("Space", "stop")] + [("←↑↓→", "drive")] * steered

    def __call__(self) -> bool:
        """Show the latest step, and say whether the user wants the drive to go on."""
        frame: Any = self._env.render()
        self._window.show(with_keys(frame, self._keys))
        return not (_STOP_KEYS.intersection(self.keyboard.poll()) or self._window.closed)

    def close(self) -> None:
        """Close the window."""
        self._window.close()
