"""`zrls demo`: a reckless policy, with and without the shield."""

from typing import Annotated

import typer

from zrls_gym.experiments.env_options import ENV_HELP, EnvArguments, SpecFile, StateSource
from zrls_gym.experiments.report import JsonFlag, print_table, to_json
from zrls_gym.experiments.training.run_options import Delay, Drift, Sensor, env_settings
from zrls_gym.sb3.settings import Settings, checked
from zrls_gym.sb3.shielding import make_plant, shielded
from zrls_gym.tools.any_env.policies import policies
from zrls_gym.tools.rollout import figure_rows, run_episode, summarize


def command(
    env: Annotated[str, typer.Argument(help=ENV_HELP)],
    policy: Annotated[str, typer.Option(help="The scripted policy.")] = "hostile",
    episodes: Annotated[int, typer.Option(min=1, help="Episodes on each side.")] = 10,
    drift: Drift = None,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    as_json: JsonFlag = False,
    spec: SpecFile = None,
    env_args: EnvArguments = None,
    state: StateSource = None,
    sensor: Sensor = None,
    delay: Delay = None,
) -> None:
    """Run a reckless policy with and without the shield."""
    wanted = env_settings(spec, env_args, state, drift=drift, sensor=sensor, delay=delay)
    settings, figures = checked(Settings, {"env": env, **wanted}), {}
    with make_plant(settings) as bare, make_plant(settings) as plant:
        sides = {"unshielded": (bare, bare), "shielded": (plant, shielded(plant, settings))}
        for side, (monitor, running) in sides.items():
            policy_of = policies(monitor, policy, seed, settings.plant)
            figures[side] = summarize(
                run_episode(running, policy_of(k), None if k else seed) for k in range(episodes)
            )
    if as_json:
        print(to_json({"env": settings.env_id, "policy": policy, **figures}))
        return
    title = f"{settings.env_id}: {episodes} episodes of the {policy} policy"
    print_table(title, ["", *figures], figure_rows(*figures.values()))
