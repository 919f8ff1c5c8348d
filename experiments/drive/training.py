"""`zrls train jetracer`: the usual trainer and run folder, with a car in place of its copies.

The run is one of "car", whose spaces and task the JetRacer shares, so every command that takes a
run takes this one. `CAR_FILE` adds which car it was, and only resuming ever connects to that.
"""

import json
import shlex
import sys
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, TypeAlias

import gymnasium as gym
import typer

from zrls_gym._base.errors import InputError
from zrls_gym._base.files import read_bytes, write_text
from zrls_gym.experiments.drive import options
from zrls_gym.experiments.drive.cars import has_view, open_emulator
from zrls_gym.experiments.drive.supervisor import Supervisor
from zrls_gym.experiments.drive.training_car import TrainingCar
from zrls_gym.experiments.drive.window import DriveWindow
from zrls_gym.experiments.report import print_table, to_json
from zrls_gym.experiments.training.evaluation import evaluate as score
from zrls_gym.hardware import settings as hardware
from zrls_gym.hardware.emulator.car import Scenario
from zrls_gym.hardware.layout import load_layout
from zrls_gym.sb3 import runs
from zrls_gym.sb3.settings import Settings, Strict, checked
from zrls_gym.shields.wrapper import Shield
from zrls_gym.tools.rollout import figure_rows, summarize

if TYPE_CHECKING:
    from zrls_gym.sb3.agents import Agent
    from zrls_gym.sb3.network import NetworkPolicy

NAMES = ("jetracer", "jetracer-v0", "zrls_gym/jetracer-v0", "zrls_gym:zrls_gym/jetracer-v0")
CAR_FILE = "jetracer.json"
ROLLOUT = 250
"""The steps between two updates: SAC's always, and PPO's by default."""

_DEFAULTS = {"env": "car", "steps": 5000, "checkpoint_every": ROLLOUT, "episodes": 1}
# One car gives few steps, so each is used many times over.
_ALGORITHMS: dict[str, dict[str, Any]] = {
    "ppo": {"n_steps": ROLLOUT, "batch_size": 50, "n_epochs": 10, "learning_rate": 1e-3},
    "sac": {"gradient_steps": ROLLOUT, "learning_starts": ROLLOUT, "learning_rate": 1e-3},
}
_TUNING: dict[str, dict[str, Any]] = {
    "ppo": {"learning_rate": 2e-4},
    "sac": {"learning_rate": 2e-4, "learning_starts": 0},
}
_INHERITED = {"name", "width", "normalize", "gamma", "reward_scale"}
_SIMULATED_ONLY = ("drift", "payload", "sensor", "delay", "state")


def _option(text: str, *flags: str, **more: Any) -> Any:
    return typer.Option(*flags, help=text, rich_help_panel="On the JetRacer", **more)


Url: TypeAlias = Annotated[str | None, _option("rosbridge on the car: ws://HOST:9090.")]
Emulated: TypeAlias = Annotated[bool, _option("Train on an emulated car.", "--emulator")]
SimulatedTime: TypeAlias = Annotated[bool, _option("As fast as can be.", "--simulated-time")]
ArenaFile: TypeAlias = Annotated[Path | None, _option("As for zrls drive.", metavar="FILE")]
Shown: TypeAlias = Annotated[bool | None, _option("The live view. Default: with a display.")]
Start: TypeAlias = Annotated[
    Path | None, _option("Start from this run's agent.", "--from", metavar="RUN")
]


class Car(Strict):
    """The content of `CAR_FILE`."""

    format: Literal["zrls-gym jetracer"] = "zrls-gym jetracer"
    version: Literal[1] = 1
    url: str | None = None
    """None is the emulator."""
    simulated_time: bool = False
    arena: dict[str, Any] = {}  # noqa: RUF012 (pydantic copies it)
    options: dict[str, Any] = {}  # noqa: RUF012
    """Those of `JetRacer-v0`, and of the emulator."""
    spec: dict[str, Any] | None = None


class Flags(NamedTuple):
    """The options of `zrls train` that are for the JetRacer alone."""

    url: str | None
    emulator: bool
    simulated_time: bool
    arena: Path | None
    view: bool | None
    start: Path | None

    def ask_for_the_car(self, env: str | None, resume: Path | None) -> bool:
        """Say whether the JetRacer is to be trained on, and refuse these options if it is not."""
        if str(env).lower() in NAMES or (resume is not None and (resume / CAR_FILE).is_file()):
            return True
        for name, value in self._asdict().items():
            if value:
                flag = {"start": "from"}.get(name, name.replace("_", "-"))
                raise InputError(f"--{flag} is for zrls train jetracer: leave it out")
        return False


def chosen_car(wanted: dict[str, Any], resume: Path | None, flags: Flags) -> Car:
    """Return the car that the flags name, or else a run's own. It takes its part of `wanted`."""
    for key in _SIMULATED_ONLY:
        if key in wanted:
            raise InputError(f"--{key} is not for the JetRacer: describe the car with --env-arg")
    if wanted.get("shield", "zrls") != "zrls":
        raise InputError("the JetRacer trains only behind the zrls shield: leave out --shield")
    if resume and flags.start:
        raise InputError("--from begins a new run: leave out it or --resume")
    if bool(flags.url) + flags.emulator not in ((0, 1) if resume else (1,)):
        raise InputError("name one car: give either --url ws://HOST:9090 or --emulator")
    car = dict(Car() if resume is None else _read_car(resume))
    if flags.url or flags.emulator:
        car.update(url=flags.url, simulated_time=False)
    if flags.arena:
        arena, start = load_layout(flags.arena)
        size, obstacles = (2 * arena.half_size).tolist(), arena.obstacles.tolist()
        car["arena"] = {"size": size, "obstacles": obstacles, "start": start.tolist()}
    car["simulated_time"] |= flags.simulated_time
    if car["simulated_time"] and (car["url"] or flags.view):
        raise InputError("--simulated-time is for --emulator with no view: leave it out")
    # An emulated fault is of one sitting, or no resumed run would get past it.
    kept = {key: value for key, value in car["options"].items() if not key.endswith("_at")}
    if car["url"]:
        kept = {key: kept[key] for key in kept if key in hardware.Settings.model_fields}
    car.update(options=kept | wanted.pop("env_args", {}), spec=wanted.pop("spec", car["spec"]))
    if str(wanted.get("env")).lower() in NAMES:
        wanted["env"] = "car"
    return checked(Car, car)


def new_settings(wanted: dict[str, Any], start: Path | None) -> Settings:
    """Return the settings of a new run, whose networks are those of the run `start`, if any."""
    algorithm, inherited = wanted["algorithm"], {}
    if start is not None:
        source = runs.read_record(start).settings
        if source.env != "car" or not (start / runs.AGENT_FILE).is_file():
            raise InputError(f"{start} holds no agent of the car: give a run of zrls train car")
        inherited = source.algorithm.model_dump(include=_INHERITED)
        for key in ("name", "width", "normalize"):
            if str(algorithm.get(key, inherited[key])).lower() != str(inherited[key]).lower():
                raise InputError(f"{start} has the {key} {inherited[key]}: leave that option out")
        inherited |= _TUNING[inherited["name"]]
    name = (inherited | algorithm).get("name", "ppo")
    algorithm = {"copies": 1, **_ALGORITHMS.get(name, {}), **inherited, **algorithm}
    settings = checked(Settings, {**_DEFAULTS, **wanted, "algorithm": algorithm})
    if settings.algorithm.copies != 1:
        raise InputError("there is one car, so copies must be 1: leave it out")
    return settings


def train_on_car(
    settings: Settings,
    car: Car,
    flags: Flags,
    train: Callable[..., runs.Run],
    resume: Path | None,
    out: Path | None,
    as_json: bool,
) -> int:
    """Connect, have `train` fill the folder, report, and return the exit code."""
    from zrls_gym.experiments.training.trainer import Rig, stopping

    rollout = settings.algorithm.n_steps if settings.algorithm.name == "ppo" else ROLLOUT
    # The signals come first, so that the link's own handlers stop the car and then defer to them.
    with stopping() as stop, ExitStack() as stack:
        shown = has_view(False, False if car.simulated_time else flags.view)
        supervisor, truth = _open(stack, settings, car, shown)
        watch: Callable[[], bool] = lambda: True  # noqa: E731
        if shown:
            watch = stack.enter_context(closing(DriveWindow(supervisor, steered=False)))
        env = TrainingCar(supervisor, rollout, stop, watch)
        env.reset(seed=settings.seed)
        folder = resume or runs.new_folder(out, "jetracer")

        def prepare(agent: "Agent") -> None:
            write_text(folder / CAR_FILE, car.model_dump_json(indent=2) + "\n")
            _prepare(agent, flags.start)

        def evaluate(policy: "NetworkPolicy") -> dict[str, Any]:
            env.finish()
            figures = score(env, policy, range(settings.episodes), out=folder)
            return {} if stop.is_set() else {"evaluation": figures}

        batch = gym.vector.SyncVectorEnv(
            [lambda: env], autoreset_mode=gym.vector.AutoresetMode.SAME_STEP
        )
        run = train(folder, rig=Rig(batch, stop, prepare, evaluate))
        return _report(run, env, truth(), as_json)


def _read_car(folder: Path) -> Car:
    path = folder / CAR_FILE
    if not path.is_file():
        raise InputError(f"{folder} was not trained on a JetRacer: start from it with --from")
    try:
        document = json.loads(read_bytes(path, runs.MAX_BYTES))
    except (ValueError, RecursionError):
        raise InputError(f"{path} is truncated, or is not JSON: restore it from a copy") from None
    return checked(Car, document, path)


def _open(
    stack: ExitStack, settings: Settings, car: Car, shown: bool
) -> tuple[Supervisor, Callable[[], dict[str, float]]]:
    """Return the shielded car, not yet connected, and what tells the emulator's truth."""
    faults = Scenario.model_fields.keys() - hardware.Settings.model_fields.keys()
    # An agent's network and its trainer take their time between a state and its command.
    wired: dict[str, Any] = {"agent_time": hardware.FRAME_TIME} | {
        key: value for key, value in car.options.items() if car.url or key not in faults
    }
    hardware.Settings.checked(**wired)
    link: dict[str, Any] = {"url": car.url}
    truth: Callable[[], dict[str, float]] = dict
    if car.url is None:
        scenario = {key: car.options[key] for key in car.options if key in Scenario.model_fields}
        emulator, dial = open_emulator(stack, car.arena, scenario, car.simulated_time, wired)
        link, truth = {"url": emulator.url, "dial": dial}, emulator.figures
    mode = "rgb_array" if shown else None
    plant = gym.make("zrls_gym/JetRacer-v0", arena=car.arena, render_mode=mode, **link, **wired)
    shield = partial(
        Shield,
        spec=car.spec,
        penalty=settings.penalty or 0.0,
        penalty_aim=settings.penalty_aim,
        on_seed="keep",
    )
    return stack.enter_context(Supervisor(shield(plant), shield)), truth


def _prepare(agent: "Agent", start: Path | None) -> None:
    from stable_baselines3 import SAC
    from stable_baselines3.common.type_aliases import TrainFreq, TrainFrequencyUnit

    from zrls_gym.sb3.agents import load_agent

    if isinstance(agent, SAC):
        agent.train_freq = TrainFreq(ROLLOUT, TrainFrequencyUnit.STEP)  # type: ignore[assignment]
    if start is not None:
        load_agent(start / runs.AGENT_FILE, agent, weights_only=True)


def _report(run: runs.Run, env: TrainingCar, truth: dict[str, float], as_json: bool) -> int:
    log, counts = runs.read_episodes(run.path), env.supervisor.counts
    if not (error := env.failure or env.verdict) and truth.get("true_violations"):
        error = "it touched a wall or an obstacle"
    columns = {"training": summarize(episode for _, episode in log)} if log else {}
    columns |= {"evaluation": run.record.evaluation} if run.record.evaluation else {}
    sitting = {"overruns": counts["overruns"], "shield_restarts": counts["restarts"], **truth}
    if as_json:
        head = {"run": str(run.path), "settings": run.settings.model_dump()}
        tail = {**sitting, "rollout_distances": env.distances, "error": error}
        print(to_json({**head, "steps_done": run.record.steps_done, **columns, **tail}))
    else:
        title = f"The JetRacer: {run.settings.algorithm.name.upper()}, in {run.path}"
        print_table(title, ["", *columns], figure_rows(*columns.values()))
        metres = " ".join(f"{distance:.1f}" for distance in env.distances)
        rows = [*options.car_rows(sitting), ["rollouts (m)", metres]]
        print_table("Since this command began", ["", ""], rows)
    if error:
        print(f"zrls: the training failed, because {error}", file=sys.stderr)
    if run.record.evaluation is None:
        print(
            "Stopped and saved. To go on, put the car on its starting mark and run: "
            f"zrls train --resume {shlex.quote(str(run.path))}",
            file=sys.stderr,
        )
    return 1 if error else 130 * (run.record.evaluation is None)
