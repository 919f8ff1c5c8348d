"""`zrls train`: an agent from Stable-Baselines3, behind the shield."""

import shlex
import sys
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from zrls_gym._base.errors import InputError
from zrls_gym.experiments.drive import training as on_car
from zrls_gym.experiments.env_options import ENV_HELP, EnvArguments, SpecFile, StateSource
from zrls_gym.experiments.report import JsonFlag, print_table, progress_bar, to_json
from zrls_gym.experiments.training.run_options import (
    Delay,
    Drift,
    NoShield,
    Payload,
    Sensor,
    ShieldChoice,
    Trust,
    changed,
    env_settings,
    given,
    require_training,
    shield_name,
    suited,
)
from zrls_gym.sb3 import runs
from zrls_gym.sb3.episode_log import EpisodeLog
from zrls_gym.sb3.settings import (
    DEFAULT_STEPS,
    OTHER_STEPS,
    SHIELDS,
    Settings,
    checked,
)
from zrls_gym.sb3.shielding import check_trainable
from zrls_gym.tools.rollout import figure_rows, summarize


def command(
    env: Annotated[str | None, typer.Argument(help=f"{ENV_HELP} Or jetracer.")] = None,
    algo: Annotated[str | None, typer.Option(help="ppo (the default) or sac.")] = None,
    steps: Annotated[
        int | None,
        typer.Option(
            help="In all. By default {ppo:,}, or {sac:,} for sac. ".format(**DEFAULT_STEPS)
            + "For an env that is not built in, {ppo:,} or {sac:,}.".format(**OTHER_STEPS)
        ),
    ] = None,
    seed: Annotated[int | None, typer.Option(help="0 by default.")] = None,
    shield: ShieldChoice = None,
    no_shield: NoShield = False,
    penalty: Annotated[
        str | None, typer.Option(help="Taken from the reward at each intervention, or auto.")
    ] = None,
    drift: Drift = None,
    payload: Payload = None,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A hyperparameter, such as gamma=0.99."),
    ] = None,
    checkpoint_every: Annotated[int | None, typer.Option(help="Steps between saves.")] = None,
    episodes: Annotated[int | None, typer.Option(help="Of the final evaluation.")] = None,
    out: Annotated[Path | None, typer.Option(help="By default a new folder in runs/.")] = None,
    resume: Annotated[
        Path | None, typer.Option(metavar="RUN", help="Go on with a run, to its --steps or more.")
    ] = None,
    as_json: JsonFlag = False,
    spec: SpecFile = None,
    env_args: EnvArguments = None,
    state: StateSource = None,
    sensor: Sensor = None,
    delay: Delay = None,
    trust: Trust = False,
    cost_limit: Annotated[
        float | None, typer.Option(help="Violations an episode that a Lagrangian aims for.")
    ] = None,
    cost_rate: Annotated[
        float | None, typer.Option(help="The learning rate of its multiplier.")
    ] = None,
    cost_penalty: Annotated[
        float | None, typer.Option(help="What --shield fixed takes, in mean step rewards.")
    ] = None,
    penalty_aim: Annotated[
        float | None, typer.Option(help="The share of steps overruled that auto aims for.")
    ] = None,
    share: Annotated[
        bool | None, typer.Option(help="All copies learn one model. A black box's default.")
    ] = None,
    skip_unshielded: Annotated[
        bool, typer.Option("--skip-unshielded", help="Never run the agent without its shield.")
    ] = False,
    url: on_car.Url = None,
    emulator: on_car.Emulated = False,
    simulated_time: on_car.SimulatedTime = False,
    arena: on_car.ArenaFile = None,
    view: on_car.Shown = None,
    start: on_car.Start = None,
) -> None:
    """Train PPO or SAC behind the shield, and leave a run folder."""
    wanted = env_settings(spec, env_args, state, sensor=sensor, delay=delay)
    wanted |= given(env=env, drift=drift, payload=payload, seed=seed, steps=steps)
    wanted |= given(shield=shield_name(shield, no_shield), penalty=penalty, penalty_aim=penalty_aim)
    wanted |= given(cost_limit=cost_limit, cost_rate=cost_rate, cost_penalty=cost_penalty)
    wanted |= given(share=share, unshielded=False if skip_unshielded else None)
    wanted |= given(checkpoint_every=checkpoint_every, episodes=episodes)
    wanted["algorithm"] = given(name=algo and algo.lower()) | _hyperparameters(changes or [])
    if resume is None and env is None:
        raise InputError("the env is missing: name one, such as car, or give --resume RUN")
    if resume is not None and out is not None:
        raise InputError("--resume goes on in the run's own folder: leave out --out")
    flags = on_car.Flags(url, emulator, simulated_time, arena, view, start)
    if flags.ask_for_the_car(env, resume):
        car = on_car.chosen_car(wanted, resume, flags)
        settings = _resumed(resume, wanted) if resume else on_car.new_settings(wanted, start)
        require_training()
        train = partial(_train, settings=settings, resume=resume is not None)
        raise typer.Exit(on_car.train_on_car(settings, car, flags, train, resume, out, as_json))
    settings = checked(Settings, suited(wanted)) if resume is None else _resumed(resume, wanted)
    if resume is not None:
        runs.require_trust(resume, settings, trust)
    require_training()
    check_trainable(settings)
    run = _train(resume or runs.new_folder(out, settings.label), settings, resume is not None)
    _report(run, as_json)
    if run.record.evaluation is None:
        folder = shlex.quote(str(run.path)) + " --trust" * bool(settings.named_code)
        print(f"Stopped and saved. To go on: zrls train --resume {folder}", file=sys.stderr)
        raise typer.Exit(130)


def _hyperparameters(changes: list[str]) -> dict[str, str]:
    for change in changes:
        if "=" not in change:
            raise InputError(f"--set {change!r} has no value: write it as KEY=VALUE")
    return dict(change.split("=", 1) for change in changes)


def _resumed(folder: Path, wanted: dict[str, Any]) -> Settings:
    """Return a run's settings, of which only those that leave its learning alone may change."""
    record = runs.read_record(folder)
    saved = record.settings.model_dump()
    name = saved["algorithm"]["name"]
    same = wanted["algorithm"].get("name", name) == name
    settings = checked(Settings, changed(saved, wanted) if same else saved | wanted)
    free = ("steps", "checkpoint_every", "episodes", "unshielded")
    if others := [k for k, v in settings.model_dump().items() if k not in free and v != saved[k]]:
        raise InputError(
            f"{folder} was trained with another {' and '.join(others)}: leave that out to go on, "
            "or start a new run"
        )
    if settings.steps <= record.steps_done and (record.evaluation or "steps" in wanted):
        raise InputError(f"{folder} has done {record.steps_done:,} steps: give a larger --steps")
    if record.steps_done and not (folder / runs.AGENT_FILE).is_file():
        raise InputError(f"{folder} has lost its {runs.AGENT_FILE}: restore it, or start a new run")
    return settings


def _train(folder: Path, settings: Settings, resume: bool, **more: Any) -> runs.Run:
    from zrls_gym.experiments.training.trainer import train

    with progress_bar() as progress:
        bar = progress.add_task("starting", total=settings.steps)

        def watch(step: int, log: EpisodeLog) -> None:
            text = "training"
            if log:
                recent = summarize(episode for _, episode in log[-64:])["mean_return"]
                text = f"return {recent:.1f}, violations {sum(row.violations for _, row in log):,}"
            progress.update(bar, completed=step, description=text)

        run = train(folder, settings, None if progress.disable else watch, resume=resume, **more)
        progress.update(bar, completed=min(run.record.steps_done, settings.steps))
    return run


def _report(run: runs.Run, as_json: bool) -> None:
    settings, log = run.settings, runs.read_episodes(run.path)
    figures = given(
        training=summarize(episode for _, episode in log) if log else None,
        evaluation=run.record.evaluation,
        unshielded=run.record.unshielded,
    )
    if log:
        figures["training"]["violations"] += run.record.unfinished_violations
    if as_json:
        head = {"run": str(run.path), "settings": settings.model_dump()}
        print(to_json({**head, "steps_done": run.record.steps_done, **figures}))
        return
    title = f"{settings.env_id}: {settings.algorithm.name.upper()}, {SHIELDS[settings.shield]}"
    print_table(title, ["", *figures], figure_rows(*figures.values()))
    if bare := run.record.unshielded:
        broken = bare["episodes"] - bare["safe_episodes"]
        print(f"Without the shield, {broken} of {bare['episodes']} episodes had a violation.")
    print(f"The run is in {run.path}, with its learning curves in {runs.CURVES_FILE}.")
