"""One plant on show: its policy, its shield, which can be switched off, and its picture."""

from collections.abc import Callable
from typing import Any

import numpy as np

from zrls_gym.envs.drawing.view import view_of
from zrls_gym.envs.drawing.window import Keyboard
from zrls_gym.envs.policies import Policy
from zrls_gym.sb3.settings import Settings
from zrls_gym.sb3.shielding import make_plant, shielded
from zrls_gym.tools.any_env.policies import policies as scripted


class Lane:
    """Runs one episode after another.

    `policies` gives the policy for each by its number, or names a scripted one, or is the keyboard.
    """

    def __init__(
        self, settings: Settings, policies: Callable[[int], Policy] | str | Keyboard
    ) -> None:
        self.shielded = settings.vetoes
        self.monitor = make_plant(settings)
        standby = settings.model_copy(update={"shield": "zrls"})
        self.env = shielded(self.monitor, settings if self.shielded else standby)
        if isinstance(policies, str):
            policies = scripted(self.monitor, policies, settings.seed, settings.plant)
        elif isinstance(policies, Keyboard):
            policies = self._driven_by(policies)
        self.policies = policies
        self.plant: Any = self.env.unwrapped
        self.built_in = settings.plant is not None
        self.view = view_of(self.monitor.actions.in_inputs(self.env), self.env.filter.spec)
        self._episodes = 0
        self.reset(settings.seed)

    def close(self) -> None:
        """Close the env."""
        self.env.close()

    def reset(self, seed: int | None = None) -> None:
        """Start an episode. A seed also renews the plant and the shield's model."""
        self._observation, info = self.env.reset(seed=seed)
        self._policy = self.policies(self._episodes)
        self._episodes += 1
        self._waits: int | None = None
        self._record(None, info)

    def step(self) -> None:
        """Take a step, or start again once an episode's end has been on show for long enough."""
        if self._waits is None:
            action = self._policy(self._observation)
            env = self.env if self.shielded else self.env.env
            self._observation, _, terminated, truncated, info = env.step(action)
            self._record(action, info)
            if terminated or truncated:
                self._waits = int(self.view.fps) * terminated
        elif self._waits:
            self._waits -= 1
        else:
            self.reset()

    def toggle_shield(self) -> None:
        """Switch the shield off or on. It keeps its model, but learns nothing while it is off."""
        self.shielded = not self.shielded
        last = self.view.history.steps[-1]
        if self.shielded and last.status is None:
            self.env.filter.reset(last.state)
        self.view.shield = self.env.filter if self.shielded else None

    def _driven_by(self, keyboard: Keyboard) -> Callable[[int], Policy]:
        """The keys take the first one or two inputs from rest to their limits."""
        monitor = self.monitor
        keyboard.n_inputs = min(2, len(monitor.rest))

        def policy(_: object) -> Any:
            keys = np.pad(keyboard(), (0, len(monitor.rest) - keyboard.n_inputs))
            inputs = np.select([keys > 0, keys < 0], [monitor.high, monitor.low], monitor.rest)
            return monitor.actions.action(inputs)

        return lambda _: policy

    def _record(self, action: Any, info: dict[str, Any]) -> None:
        if action is not None:
            action = self.monitor.actions.inputs(action)
            info = {**info, "shield_action": self.monitor.inputs}
        self.view.record(info["state"], action, info, self.env.filter if self.shielded else None)
