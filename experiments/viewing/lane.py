"""One plant on show: its policy, its shield, which can be switched off, and its picture."""

from collections.abc import Callable
from typing import Any

from zrls_gym.envs.drawing.view import view_of
from zrls_gym.envs.policies import Policy
from zrls_gym.experiments.training.settings import Settings
from zrls_gym.experiments.training.shielding import make_env
from zrls_gym.shields.wrapper import Shield


class Lane:
    """Runs one episode after another. `policies` gives the policy for each, by its number."""

    def __init__(self, settings: Settings, policies: Callable[[int], Policy]) -> None:
        self.shielded = settings.shield != "none"
        env = make_env(
            settings if self.shielded else settings.model_copy(update={"shield": "zrls"})
        )
        assert isinstance(env, Shield)
        self.env, self.policies = env, policies
        self.plant: Any = env.unwrapped
        self.view = view_of(env, env.filter.spec)
        self._episodes = 0
        self.reset(settings.seed)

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

    def _record(self, action: Any, info: dict[str, Any]) -> None:
        self.view.record(info["state"], action, info, self.env.filter if self.shielded else None)
