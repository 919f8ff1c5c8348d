"""Training an agent into a run folder, from the start or from its last checkpoint."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.vector import VectorEnv
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from torch.distributions import Distribution

from zrls_gym.experiments.training.curves import plot_curves
from zrls_gym.experiments.training.evaluation import evaluate
from zrls_gym.logs.formats.trajectory import TRAJECTORY_FILE
from zrls_gym.sb3 import runs
from zrls_gym.sb3.agents import (
    Agent,
    export_policy,
    load_agent,
    make_agent,
    save_agent,
)
from zrls_gym.sb3.episode_log import EpisodeLog, write_log
from zrls_gym.sb3.network import NetworkPolicy
from zrls_gym.sb3.settings import Settings
from zrls_gym.sb3.shielding import make_env, make_plant
from zrls_gym.sb3.training_env import TrainingEnv as TrainingEnv
from zrls_gym.shields.vector import VectorShield
from zrls_gym.tools.rollout import summarize

Watcher = Callable[[int, EpisodeLog], None]
"""Told the step and the episodes so far, before each rollout."""

_LOG_EVERY = 4000  # steps between two entries in TensorBoard


class Rig(NamedTuple):
    """A real plant to train on, in place of the copies that the settings describe."""

    batch: VectorEnv
    stop: threading.Event
    """Ends training after the step under way."""
    prepare: Callable[[Agent], None]
    """Is given the new agent, before any checkpoint is loaded into it."""
    evaluate: Callable[[NetworkPolicy], dict[str, Any]]


def train(
    folder: Path,
    settings: Settings,
    watch: Watcher | None = None,
    *,
    resume: bool = True,
    rig: Rig | None = None,
) -> runs.Run:
    """Train up to `settings.steps`, going on from the folder's checkpoint if it has one.

    Ctrl-C or SIGTERM ends training after the step under way, and saves the run without its
    evaluation. Without `resume`, a folder that holds a run is refused.
    """
    batch = rig.batch if rig else None
    with runs.writing(folder), one_torch_thread(), closing(TrainingEnv(settings, batch)) as env:
        if not resume:
            runs.new_folder(folder, settings.label)
        agent = make_agent(settings, env)
        if rig:
            rig.prepare(agent)
        if resumed := (folder / runs.AGENT_FILE).exists():
            load_agent(folder / runs.AGENT_FILE, agent)
            # A crash can leave episodes that the saved agent never learned from.
            for step, episode in runs.read_episodes(folder):
                if step <= agent.num_timesteps:
                    env.record(step, episode)
            env.steps = agent.num_timesteps
            env.earlier_violations = runs.read_record(folder).unfinished_violations
        # Copy i is seeded seed + i, so runs with seeds 0 and 1 would otherwise share plants.
        entropy = np.random.SeedSequence([settings.seed, env.steps])
        agent.set_random_seed(int(entropy.generate_state(1)[0] >> 1))
        board = str(folder / runs.TENSORBOARD)
        with (
            closing(Logger(board, [TensorBoardOutputFormat(board)])) as logger,
            nullcontext(rig.stop) if rig else stopping() as stop,
        ):
            agent.set_logger(logger)
            keeper = _Keeper(folder, settings, agent, env, stop, watch)
            if not resumed:
                keeper.save()
            remaining = settings.steps - env.steps
            # The keeper writes the log itself, at the same steps for both algorithms.
            agent.learn(remaining, keeper, None, reset_num_timesteps=False)  # type: ignore[arg-type]
            keeper.publish()
            keeper.save()
        plot_curves(folder / runs.CURVES_FILE, {settings.label: {settings.shield: [env.log]}})
        if not stop.is_set():
            with suppress(KeyboardInterrupt):
                (folder / TRAJECTORY_FILE).unlink(missing_ok=True)
                score = rig.evaluate if rig else partial(_evaluations, folder, settings)
                keeper.write_record(**score(export_policy(agent)))
    return runs.load_run(folder)


def _evaluations(folder: Path, settings: Settings, policy: NetworkPolicy) -> dict[str, Any]:
    """Return the figures of the same episodes as the agent trained, and without its shield."""
    episodes = range(settings.episodes)
    # Copies that share a model are one plant, so their model holds for the next copy too.
    model = folder / runs.MODEL_FILE if settings.share and settings.shield_learns else None
    with make_env(settings, model) as env:
        figures = {"evaluation": evaluate(env, policy, episodes, out=folder)}
        is_real = hasattr(env.unwrapped, "emergency_stop")
    if settings.vetoes and settings.unshielded and not is_real:
        with make_plant(settings) as env:
            figures["unshielded"] = evaluate(env, policy, episodes)
    return figures


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Keep torch to one thread: more only slow down networks this small, and change the sums.

    It also skips the checks of each distribution's arguments, which are a tenth of an update.
    """
    before, checks = torch.get_num_threads(), Distribution._validate_args
    torch.set_num_threads(1)
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        Distribution.set_default_validate_args(checks)


class _Keeper(BaseCallback):
    """Saves checkpoints, writes to TensorBoard, and stops training when it is asked to."""

    def __init__(
        self,
        folder: Path,
        settings: Settings,
        agent: Agent,
        env: TrainingEnv,
        stop: threading.Event,
        watch: Watcher | None,
    ) -> None:
        super().__init__()
        self._folder, self._settings, self._agent, self._env = folder, settings, agent, env
        self._stop, self._watch = stop, watch
        self._start = self._saved = self._logged = env.steps
        self._episodes_logged = len(env.log)

    def save(self) -> None:
        """Write a checkpoint. The log comes first, since resuming cuts it to the agent's step."""
        folder, env = self._folder, self._env
        write_log(folder, env.log)
        save_agent(folder / runs.AGENT_FILE, self._agent)
        policy = export_policy(self._agent)
        if env.steps > self._start:
            policy.save(runs.checkpoint_path(folder, env.steps))
            if isinstance(env.batch, VectorShield) and self._settings.shield_learns:
                env.batch.save(folder / runs.MODEL_FILE)
        policy.save(folder / runs.POLICY_FILE)
        self.write_record()
        self._saved = env.steps

    def write_record(self, **evaluations: Any) -> None:
        """Write run.json."""
        env = self._env
        runs.write_record(
            self._folder,
            self._settings,
            env.steps,
            unfinished_violations=env.unfinished_violations,
            logged_episodes=len(env.log),
            **evaluations,
        )

    def publish(self) -> None:
        """Write the totals, and the figures of the episodes since the last time, to TensorBoard."""
        log, logger = self._env.log, self._agent.logger
        if recent := [episode for _, episode in log[self._episodes_logged :]]:
            figures = summarize(recent)
            logger.record("rollout/ep_rew_mean", figures["mean_return"])
            logger.record("rollout/ep_len_mean", figures["steps"] / len(recent))
            logger.record("shield/intervention_rate", figures["intervention_rate"])
            if "goal_rate" in figures:
                logger.record("rollout/goal_rate", figures["goal_rate"])
            totals = summarize(episode for _, episode in log)
            totals["violations"] += self._env.unfinished_violations
            for key in ("violations", "uncertified_steps", "model_misses"):
                logger.record(f"shield/{key}", totals[key])
        if self._settings.shield == "lagrangian":
            logger.record("train/multiplier", self._env.multiplier)
        if isinstance(self._env.batch, VectorShield) and self._settings.penalty == "auto":
            logger.record("shield/penalty", self._env.batch.penalty)
        logger.dump(self._env.steps)
        self._logged, self._episodes_logged = self._env.steps, len(log)

    def _on_rollout_start(self) -> None:
        steps, every = self._env.steps, self._settings.checkpoint_every
        if steps // every > self._saved // every:
            self.save()
        if steps >= self._logged + _LOG_EVERY:
            self.publish()
        if self._watch is not None:
            self._watch(steps, self._env.log)

    def _on_step(self) -> bool:
        return not self._stop.is_set()


@contextmanager
def stopping() -> Iterator[threading.Event]:
    """Make a first Ctrl-C or SIGTERM set the event, and tear no update. A second acts as usual."""
    stop = threading.Event()
    usual: dict[int, Any] = {
        signal.SIGINT: signal.default_int_handler,
        signal.SIGTERM: signal.SIG_DFL,
    }
    # A caller's own handler stays, and only the main thread may set one.
    in_main = threading.current_thread() is threading.main_thread()
    ours = [number for number in usual if in_main and signal.getsignal(number) is usual[number]]

    def note(number: int, _: object) -> None:
        stop.set()
        signal.signal(number, usual[number])

    for number in ours:
        signal.signal(number, note)
    try:
        yield stop
    finally:
        for number in ours:
            signal.signal(number, usual[number])
