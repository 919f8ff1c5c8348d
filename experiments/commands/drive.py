"""`zrls drive`: a policy on a real or an emulated JetRacer."""

import math
import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import gymnasium as gym
import typer

from zrls_gym._base.errors import InputError, suggest
from zrls_gym.envs.car import PERIOD
from zrls_gym.envs.policies import KINDS, Policy, scripted_policy
from zrls_gym.experiments.drive import options
from zrls_gym.experiments.drive.cars import has_view, open_emulator
from zrls_gym.experiments.drive.check_report import report_checks
from zrls_gym.experiments.drive.loop import Drive
from zrls_gym.experiments.drive.options import wiring
from zrls_gym.experiments.drive.rehearsal import rehearse
from zrls_gym.experiments.drive.supervisor import Supervisor
from zrls_gym.experiments.drive.window import DriveWindow
from zrls_gym.experiments.report import JsonFlag, print_table, to_json
from zrls_gym.experiments.training.run_options import given
from zrls_gym.hardware.emulator.car import Scenario
from zrls_gym.hardware.emulator.server import Emulator
from zrls_gym.hardware.emulator.simulated_time import SimulatedCar
from zrls_gym.hardware.errors import HardwareError
from zrls_gym.hardware.link import Link
from zrls_gym.hardware.settings import FRAME_TIME, Settings, checked_url
from zrls_gym.sb3.runs import load_run
from zrls_gym.shields.advice import lateness
from zrls_gym.shields.wrapper import Shield
from zrls_gym.tools.rollout import figure_rows

POLICIES = ("keyboard", *KINDS)


def command(
    context: typer.Context,
    url: Annotated[str | None, typer.Option(help="rosbridge on the car: ws://HOST:9090.")] = None,
    emulator: Annotated[
        bool, typer.Option("--emulator", help="Start an emulated car, and drive that.")
    ] = False,
    check: Annotated[
        bool, typer.Option("--check", help="Test the link and the wiring, and drive no policy.")
    ] = False,
    yes: Annotated[
        bool,
        typer.Option(
            "--yes", help="Let --check move the car unasked, and take --spec unrehearsed."
        ),
    ] = False,
    policy: Annotated[
        str | None, typer.Option(help=f"One of {', '.join(POLICIES)}. Default: keyboard.")
    ] = None,
    run: Annotated[Path | None, typer.Option(help="Drive this run's trained policy.")] = None,
    seconds: Annotated[
        float | None,
        typer.Option(min=PERIOD, max=1e6, help="How long. Default: 30, or no limit by keyboard."),
    ] = None,
    shield: Annotated[bool, typer.Option(help="Whether to shield the policy.")] = True,
    spec: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A spec in place of the built-in one.")
    ] = None,
    view: Annotated[
        bool | None, typer.Option(help="The live view. Default: if there is a display.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="The log. Default: runs/drive-N.")] = None,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    as_json: JsonFlag = False,
    arena: options.ArenaFile = None,
    max_speed: Annotated[float | None, wiring("The cap in m/s. Default: 0.5.")] = None,
    ros: options.Ros = None,
    steering: options.Steering = None,
    watchdog: options.Watchdog = True,
    latency: options.Latency = None,
    agent_time: Annotated[
        float | None, wiring("Seconds from a state to its command. Default: 0.005; 0.025 in view.")
    ] = None,
    timeout: Annotated[float | None, wiring("Seconds to wait for a pose. Default: 0.2.")] = None,
    pose_type: Annotated[str | None, wiring("odometry (default) or mocap.")] = None,
    pose_topic: Annotated[str | None, wiring("Default: /odom.")] = None,
    pose_offset: Annotated[
        float | None, wiring("Metres from the pose to the car's centre.")
    ] = None,
    command_topic: Annotated[str | None, wiring("Default: /zrls/cmd, or else /cmd_vel.")] = None,
    driver_timeout: Annotated[
        float | None, wiring("With no watchdog, the seconds until the driver stops. Default: 1.")
    ] = None,
    payload: options.Payload = None,
    payload_at: options.PayloadAt = None,
    drops: options.Drops = None,
    stall_at: options.StallAt = None,
    stall_for: options.StallFor = None,
    jump_at: options.JumpAt = None,
    jump_by: options.JumpBy = None,
    odometry_drift: options.OdometryDrift = None,
    servo_lag: options.ServoLag = None,
    speed_lag: options.SpeedLag = None,
    dead_band: options.DeadBand = None,
    slip: options.Slip = None,
    encoders_fail_at: options.EncodersFailAt = None,
    motor_fails_at: options.MotorFailsAt = None,
    min_speed: Annotated[
        float | None, wiring("The least command in m/s that surely moves it. Default: 0.105.")
    ] = None,
    motor_time: Annotated[
        float | None, wiring("The longest speed lag in seconds, with its load. Default: 0.42.")
    ] = None,
    servo_time: Annotated[
        float | None, wiring("The longest servo lag in seconds. Default: 0.18.")
    ] = None,
    max_slip: Annotated[
        float | None, wiring("The share by which odometry may count too far. Default: 0.03.")
    ] = None,
    simulated_time: options.SimulatedTime = False,
    gyro_fails_at: options.GyroFailsAt = None,
    speed_loop: options.SpeedLoop = None,
    backlash: options.Backlash = None,
    stamped: options.Stamped = False,
    model_error: Annotated[
        float | None, wiring("1 allows for a motor board with a speed loop. Default: 0 at first.")
    ] = None,
) -> int:
    """Drive a JetRacer under the shield, by keyboard or by a trained or scripted policy."""
    chosen = given(**context.params)
    wired = {name: chosen[name] for name in Settings.model_fields if name in chosen}
    scenario = {name: chosen[name] for name in Scenario.model_fields if name in chosen}
    emulated_only = sorted(scenario.keys() - wired.keys() - {"seed"})
    _refuse_conflicts(chosen, emulated_only + ["simulated_time"] * simulated_time)
    Settings.checked(**wired)

    with ExitStack() as stack:
        car, dial = None, None
        if emulator:
            car, dial = open_emulator(stack, arena, scenario, simulated_time, wired)
        url = checked_url(car.url if car else url)
        if check:
            link = stack.enter_context(closing(Link(url, Settings.checked(**wired), dial=dial)))
            return report_checks(link, yes, as_json)
        policies = _policies(policy, run, seed)
        shown = has_view(policies is None, False if simulated_time else view)
        if shown:
            wired = {"render_mode": "rgb_array", "agent_time": FRAME_TIME, **wired}
        env = gym.make("zrls_gym/JetRacer-v0", url=url, arena=arena, dial=dial, **wired)
        renew = partial(Shield, spec=spec)
        env = stack.enter_context(Supervisor(renew(env) if shield else env, renew))
        if spec is not None and not yes:
            rehearse(spec, arena, env.get_wrapper_attr("settings"), scenario)
        if shown:
            window = stack.enter_context(closing(DriveWindow(env, steered=policies is None)))
            drive = Drive(env, policies or (lambda _: window.keyboard), window)
        else:
            assert policies is not None
            drive = Drive(env, policies)
        steps = round((seconds or 30) / PERIOD) if seconds or policies else math.inf
        return _drive(drive, steps, seed, out, car, as_json)


def _refuse_conflicts(chosen: dict[str, Any], emulated_only: list[str]) -> None:
    if chosen["emulator"] == ("url" in chosen):
        raise InputError("name one car: give either --url ws://HOST:9090 or --emulator")
    if emulated_only and not chosen["emulator"]:
        flag = emulated_only[0].replace("_", "-")
        raise InputError(f"--{flag} acts on the emulated car: leave it out, or use --emulator")
    if chosen["simulated_time"] and chosen.get("view"):
        raise InputError("--simulated-time is too quick to watch: leave out it or --view")
    if math.isnan(chosen.get("seconds", 0)):
        raise InputError("--seconds is NaN: give a number")
    if "run" in chosen and "policy" in chosen:
        raise InputError("--run and --policy both choose the policy: give only one")
    if "spec" in chosen and not chosen["shield"]:
        raise InputError("--spec is the shield's: leave out it or --no-shield")


def _policies(name: str | None, run: Path | None, seed: int) -> Callable[[int], Policy] | None:
    """Return what makes each episode's policy, or None for the keyboard."""
    if run is not None:
        saved = load_run(run)
        if saved.settings.env != "car":
            raise InputError(f"{run} was trained on {saved.settings.env}: give a run of the car")
        return lambda _: saved.policy
    if name in (None, "keyboard"):
        return None
    if name not in KINDS:
        raise InputError(f"the policy {name!r} is unknown: {suggest(str(name), POLICIES)}")
    return lambda number: scripted_policy("car", str(name), seed + number)


def _drive(
    drive: Drive,
    steps: float,
    seed: int,
    out: Path | None,
    car: Emulator | SimulatedCar | None,
    as_json: bool,
) -> int:
    code, error = 0, None
    try:
        drive.run(out, steps, seed)
    except HardwareError as failure:
        if drive.folder is None:
            raise
        code, error = 1, str(failure)
    except KeyboardInterrupt:
        code = 130
    except SystemExit:
        code = 128 + signal.SIGTERM
    figures = {**drive.figures(), **(car.figures() if car else {})}
    if not code and figures.get("violations", 0) + figures.get("true_violations", 0):
        code, error = 1, "it touched a wall or an obstacle"
    heading = "the car was stopped" if error else "the drive failed"
    if not error and (error := drive.env.verdict()):
        code = code or 1
    if as_json:
        print(to_json({**figures, "log": drive.folder and str(drive.folder), "error": error}))
    elif drive.folder is not None:
        rows = figure_rows(figures) + options.car_rows(figures)
        print_table(f"The drive, logged in {drive.folder}", ["", "JetRacer"], rows)
    if late := lateness(drive.env.worst_step, PERIOD):
        print(f"zrls: {late}", file=sys.stderr)
    if error:
        print(f"zrls: {heading}, because {error}", file=sys.stderr)
    return code
