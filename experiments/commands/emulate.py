"""`zrls emulate`: a simulated JetRacer for `zrls drive` or `JetRacer-v0` to connect to."""

import signal
import sys
import time
from contextlib import suppress
from typing import Annotated

import typer

from zrls_gym.experiments.drive import options
from zrls_gym.experiments.report import JsonFlag, print_table, to_json
from zrls_gym.hardware.emulator.car import Scenario
from zrls_gym.hardware.emulator.server import Emulator


def command(
    context: typer.Context,
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free one.")] = 9090,
    seconds: Annotated[
        float | None, typer.Option(min=0, help="Stop after so long. Default: on Ctrl-C.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    as_json: JsonFlag = False,
    arena: options.ArenaFile = None,
    ros: options.Ros = None,
    steering: options.Steering = None,
    watchdog: options.Watchdog = True,
    latency: options.Latency = None,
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
    gyro_fails_at: options.GyroFailsAt = None,
    speed_loop: options.SpeedLoop = None,
    backlash: options.Backlash = None,
    stamped: options.Stamped = False,
) -> None:
    """Serve a simulated JetRacer over the rosbridge protocol, on 127.0.0.1."""
    scenario = {name: context.params[name] for name in Scenario.model_fields}
    with Emulator(port, arena, **scenario) as emulator:
        earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
        with suppress(KeyboardInterrupt):
            print(f"The emulated car is at {emulator.url} (Ctrl-C ends it)", file=sys.stderr)
            end = time.monotonic() + (float("inf") if seconds is None else seconds)
            while (left := end - time.monotonic()) > 0:
                time.sleep(min(left, 1.0))
        signal.signal(signal.SIGTERM, earlier)
    if as_json:
        print(to_json(emulator.figures()))
    else:
        print_table("The emulated car", ["", "truth"], options.car_rows(emulator.figures()))
