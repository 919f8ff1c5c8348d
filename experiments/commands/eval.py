"""`zrls eval`: a trained policy's figures. It needs no torch."""

from pathlib import Path
from typing import Annotated, Any

import typer

from zrls_gym._base.errors import InputError
from zrls_gym.experiments.env_options import EnvArguments, SpecFile, StateSource
from zrls_gym.experiments.report import JsonFlag, print_table, progress_bar, to_json
from zrls_gym.experiments.training.evaluation import evaluate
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
from zrls_gym.sb3.runs import load_run, new_folder, require_trust
from zrls_gym.sb3.settings import SHIELDS, Settings, checked
from zrls_gym.sb3.shielding import make_env, make_plant
from zrls_gym.tools.rollout import figure_rows

_AGED = (
    "The saved model is of the plant as training left it, and this plant is new. Until a miss "
    "makes the shield relearn, the true plant may lie outside the model, so nothing is guaranteed."
)
_MISSED = "The shield's model missed, so the plant broke its bounds and nothing is guaranteed."
_FLAWS = ("sensor", "delay")


def command(
    run: Annotated[Path, typer.Argument(help="A folder from zrls train.")],
    episodes: Annotated[int | None, typer.Option(help="By default as many as the run's.")] = None,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    checkpoint: Annotated[
        int | None, typer.Option(metavar="STEP", help="An earlier policy of the run.")
    ] = None,
    shield: ShieldChoice = None,
    no_shield: NoShield = False,
    saved_model: Annotated[
        bool,
        typer.Option("--saved-model", help="Start from the run's model, not the spec's ranges."),
    ] = False,
    drift: Drift = None,
    payload: Payload = None,
    out: Annotated[Path | None, typer.Option(help="A new folder for the trajectory.")] = None,
    as_json: JsonFlag = False,
    spec: SpecFile = None,
    env_args: EnvArguments = None,
    state: StateSource = None,
    sensor: Sensor = None,
    delay: Delay = None,
    trust: Trust = False,
) -> None:
    """Run a trained policy on a new plant, with the run's settings unless others are given."""
    saved = load_run(run, checkpoint)
    require_trust(run, saved.settings, trust)
    changes = env_settings(spec, env_args, state, sensor=sensor, delay=delay)
    changes |= given(
        shield=shield_name(shield, no_shield), drift=drift, payload=payload, episodes=episodes
    )
    settings = checked(Settings, changed(saved.settings.model_dump(), {"penalty": 0.0, **changes}))
    if saved_model and saved.model_path is None:
        raise InputError(f"{run} has no learned model: leave out --saved-model")
    if saved_model and settings.shield != saved.settings.shield:
        raise InputError("--saved-model needs the run's own shield: leave out one of the two")
    if saved_model and settings.spec is None:
        settings = _with_spec(settings, saved.model_spec)
    # Copies that shared a model are one plant, so it holds for one more, as in the run's own score.
    shared = saved.settings.share and changes.keys() <= {"episodes"}
    with (
        make_env(settings, saved.model_path if saved_model or shared else None) as env,
        progress_bar() as bar,
    ):
        folder = None if out is None else new_folder(out, settings.label)
        numbers = bar.track(range(settings.episodes), description="evaluating")
        figures = evaluate(env, saved.policy, numbers, seed, folder)
    caveat = _AGED if saved_model else _MISSED if figures["model_misses"] else None
    if as_json:
        head = {"run": str(run), "env": settings.env_id, "shield": settings.shield}
        print(to_json({**settings.env_options, **head, **figures, "caveat": caveat}))
        return
    title = f"{settings.env_id}: {run}, {SHIELDS[settings.shield]}"
    print_table(title, ["", "evaluation"], figure_rows(figures))
    if caveat:
        print(caveat)


def _with_spec(settings: Settings, learned_under: dict[str, Any] | None) -> Settings:
    """A model needs the ranges that it was learned in, which a later release may have changed."""
    if learned_under is None:
        return settings
    with make_plant(settings) as plant:
        own = plant.watched_spec.to_dict()
    spec = {key: value for key, value in learned_under.items() if key not in _FLAWS}
    spec |= {key: own[key] for key in _FLAWS if key in own}
    return checked(Settings, settings.model_dump() | {"spec": spec})
