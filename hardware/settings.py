"""How a car is wired and how it may be driven, checked once."""

from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from zrls_gym._base.errors import InputError, suggest
from zrls_gym.envs.car import MAX_FORWARD, WHEELBASE
from zrls_gym.hardware.onboard import watchdog as onboard

DRIVER_TIMEOUT = 1.0
"""The seconds for which the vendor's driver repeats its last command."""
USUAL_LATENCY = 0.025
"""The round trip in seconds through a real rosbridge, on a quiet network."""
FRAME_TIME = 0.025
"""The `agent_time` of a loop that also feeds a live view, and shares its computer with it."""
MAX_AGENT_TIME = 0.09  # s
MAX_DEAD_BAND = 0.3  # m/s

_QUICKEST_MOTOR = 0.07  # s
_Topic = Annotated[str, Field(pattern=r"^/[A-Za-z][\w/]*$")]


class Options(BaseModel):
    """Frozen keyword arguments, whose faults are reported in one line."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def __setstate__(self, state: dict[Any, Any]) -> None:
        # An earlier release's pickle lacks the options that have come since.
        super().__setstate__({**state, "__dict__": dict(type(self)()) | state["__dict__"]})

    @classmethod
    def checked(cls, **options: Any) -> Self:
        """Return the options, in which None stands for the default."""
        for name in options:
            if name not in cls.model_fields:
                mend = suggest(name, cls.model_fields)
                raise InputError(f"the option {name!r} is unknown: {mend}")
        try:
            return cls(**{name: value for name, value in options.items() if value is not None})
        except ValidationError as error:
            first = error.errors()[0]
            topic = first["type"] == "string_pattern_mismatch"
            mend = "give a full topic name, such as /odom" if topic else first["msg"].lower()
            raise InputError(f"{first['loc'][0]} is {first['input']!r:.40}: {mend}") from None


class Settings(Options):
    """The keyword arguments of `JetRacerEnv`, which docs/hardware.md describes."""

    max_speed: Annotated[float, Field(ge=0.05, le=MAX_FORWARD)] = 0.5
    min_speed: Annotated[float, Field(ge=0, le=MAX_DEAD_BAND)] = 0.105
    motor_time: Annotated[float, Field(ge=0.1, le=1)] = 0.42
    servo_time: Annotated[float, Field(ge=0.05, le=0.4)] = 0.18
    max_slip: Annotated[float, Field(ge=0, le=0.2)] = 0.03
    latency: Annotated[float, Field(ge=0, le=0.12)] = USUAL_LATENCY
    agent_time: Annotated[float, Field(ge=0, le=MAX_AGENT_TIME)] = 0.005
    timeout: Annotated[float, Field(ge=0.05, le=5)] = 0.2
    ros: Literal[1, 2] = 1
    steering: Literal["angle", "yaw_rate"] = "angle"
    pose_type: Literal["odometry", "mocap"] = "odometry"
    pose_topic: _Topic = "/odom"
    pose_offset: Annotated[float, Field(ge=-0.5, le=0.5)] | None = None
    watchdog: bool = True
    command_topic: _Topic | None = None
    driver_timeout: Annotated[float, Field(ge=0.1, le=2)] = DRIVER_TIMEOUT
    stamped: bool = False
    model_error: Annotated[float, Field(ge=0, le=4)] = 0.0

    @property
    def commands_go_to(self) -> str:
        """The topic of the commands: the watchdog's, or else the driver's."""
        return self.command_topic or (onboard.COMMAND_TOPIC if self.watchdog else "/cmd_vel")

    @property
    def command_time(self) -> float:
        """The seconds after its state for which a command is held: `agent_time`, less sending's."""
        return max(0.0, self.agent_time - 0.005)

    @property
    def if_deaf(self) -> str:
        """The start of the advice for a car that does not move: ROS 2 has two kinds of command."""
        if self.ros == 1 and (self.watchdog or not self.stamped):
            return ""
        option = "the launch file's `stamped`" if self.watchdog else "the option `stamped`"
        return (
            f"if it has not moved at all, set {option} to whether its driver takes a TwistStamped, "
            "and check the driver's topic; otherwise "
        )

    @property
    def launch_file(self) -> str:
        """The file that starts the watchdog and rosbridge on the car."""
        return "zrls.launch" if self.ros == 1 else "zrls_launch.py"

    @property
    def stop_delay(self) -> float:
        """The seconds for which the car obeys its last command once the link has gone."""
        return onboard.SILENCE + onboard.TICK if self.watchdog else self.driver_timeout

    @property
    def speed_lags(self) -> tuple[float, float]:
        """The shortest and the longest time constant of the speed."""
        return _QUICKEST_MOTOR, self.motor_time

    @property
    def slip(self) -> float:
        """The largest share of the measured travel that the car may not have made."""
        return self.max_slip if self.pose_type == "odometry" else 0.0

    @property
    def raw_topic(self) -> str | None:
        """The unfiltered odometry behind the stock pose, in which an overflow shows as a jump."""
        return "/odom_raw" if (self.pose_topic, self.pose_type) == ("/odom", "odometry") else None

    @property
    def centre_ahead(self) -> float:
        """The metres from the point that the pose tracks forward to the middle of the wheelbase."""
        if self.pose_offset is not None:
            return self.pose_offset
        # Dead reckoning from the rear wheels follows the rear axle.
        return WHEELBASE / 2 if self.pose_type == "odometry" else 0.0


def checked_url(url: object) -> str:
    """Return a rosbridge address, or say how to write one."""
    if url is None:
        raise InputError("url is missing, and there is no default car: give ws://HOST:9090")
    try:
        parts = urlsplit(str(url))
        if parts.scheme in ("ws", "wss") and parts.hostname and parts.port and not parts.fragment:
            return str(url)
    except ValueError:
        pass
    raise InputError(f"url is {url!r:.60}: give the car's rosbridge as ws://HOST:9090")
