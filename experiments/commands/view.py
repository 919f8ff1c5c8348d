"""`zrls view`: drive against the shield, or watch a policy do so."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from itertools import islice
from pathlib import Path
from typing import Annotated, Any

import typer

from zrls_gym._base.errors import InputError, suggest
from zrls_gym.envs.drawing.view import Frame
from zrls_gym.envs.drawing.window import Keyboard, require_display
from zrls_gym.envs.policies import KINDS
from zrls_gym.experiments.env_options import ENV_HELP, EnvArguments, SpecFile, StateSource
from zrls_gym.experiments.report import progress_bar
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
    shield_name,
)
from zrls_gym.experiments.viewing.lane import Lane
from zrls_gym.experiments.viewing.recording import MAX_FPS, recorder
from zrls_gym.experiments.viewing.viewer import Viewer
from zrls_gym.sb3.runs import Run, load_run, require_trust
from zrls_gym.sb3.settings import Settings, checked
from zrls_gym.tools.any_env.source import env_name

POLICIES = ("keyboard", *KINDS)
RECORDED_STEPS = 200


def command(
    env: Annotated[str | None, typer.Argument(help=f"{ENV_HELP} A run knows its own.")] = None,
    policy: Annotated[
        str | None,
        typer.Option(
            help=f"One of {', '.join(POLICIES)}. Default: keyboard, or hostile to record."
        ),
    ] = None,
    run: Annotated[Path | None, typer.Option(help="Watch this run's trained policy.")] = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Show the same policy unshielded alongside.")
    ] = False,
    record: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a .gif or .mp4; needs no display.")
    ] = None,
    steps: Annotated[
        int | None,
        typer.Option(
            min=1, max=1_000_000, help=f"Stop after so many. A recording: {RECORDED_STEPS}."
        ),
    ] = None,
    axes: Annotated[str | None, typer.Option(help="The two states to show, as in x1,x3.")] = None,
    fps: Annotated[
        int | None, typer.Option(min=1, max=MAX_FPS, help="Steps a second, if not the env's own.")
    ] = None,
    shield: ShieldChoice = None,
    no_shield: NoShield = False,
    drift: Drift = None,
    payload: Payload = None,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    spec: SpecFile = None,
    env_args: EnvArguments = None,
    state: StateSource = None,
    sensor: Sensor = None,
    delay: Delay = None,
    trust: Trust = False,
) -> None:
    """See the shield's reachable sets: drive by keyboard, watch a policy, or record it."""
    saved = None if run is None else load_run(run)
    changes = given(shield=shield_name(shield, no_shield), drift=drift, payload=payload, seed=seed)
    changes |= env_settings(spec, env_args, state, sensor=sensor, delay=delay)
    settings = checked(Settings, changed(_base_settings(env, saved, trust), changes))
    if saved and policy:
        raise InputError("--run and --policy both choose the policy: give only one")
    if policy not in (None, *POLICIES):
        raise InputError(f"the policy {policy!r} is unknown: {suggest(str(policy), POLICIES)}")
    if compare and changes.get("shield") == "none":
        raise InputError("--compare needs a shield to compare with: leave out --no-shield")
    if axes is not None and axes.count(",") != 1:
        raise InputError(f"--axes is {axes!r}: give two states and a comma, as in x1,x3")
    drives = policy == "keyboard" or not (policy or saved or record)
    live = drives or record is None
    if live:
        require_display("use --record FILE.gif or FILE.mp4, with a scripted or trained policy")

    keyboard = Keyboard(1)
    policies = (lambda _: saved.policy) if saved else keyboard if drives else policy or "hostile"
    shields = [settings.shield]
    if compare:
        shields = ["none", settings.shield if settings.vetoes else "zrls"]
    with ExitStack() as stack:
        each = (Lane(settings.model_copy(update={"shield": name}), policies) for name in shields)
        lanes = [stack.enter_context(closing(lane)) for lane in each]
        for lane in lanes if axes else ():
            lane.view.project(*(name.strip() for name in str(axes).split(",")))
        viewer, rate = Viewer(lanes, seed), fps or min(lanes[0].view.fps, MAX_FPS)
        add: Callable[[Frame], None] = (
            stack.enter_context(recorder(record, rate)) if record else lambda _: None
        )
        if live:
            with closing(viewer.live(keyboard, drives, rate)) as frames:
                for frame in islice(frames, steps):
                    add(frame)
        else:
            with progress_bar() as bar:
                for _ in bar.track(range(steps or RECORDED_STEPS), description="recording"):
                    viewer.step()
                    add(viewer.frame())
    if record:
        print(f"Wrote {record}")


def _base_settings(env: str | None, saved: Run | None, trust: bool) -> dict[str, Any]:
    if saved is None:
        if env is None:
            raise InputError("there is nothing to view: name an env, such as car, or a --run")
        return {"env": env}
    if env is not None and env_name(env) != saved.settings.env:
        raise InputError(f"{saved.path} was trained on {saved.settings.env}: view that, not {env}")
    require_trust(saved.path, saved.settings, trust)
    return saved.settings.model_dump()
