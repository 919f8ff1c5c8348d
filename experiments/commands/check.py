"""`zrls check`: is a spec's home true, and does the spec describe an env?"""

from pathlib import Path
from typing import Annotated, Any

import tomli_w
import typer

from zrls_gym._base.errors import InputError
from zrls_gym.experiments.env_options import ENV_HELP, EnvArguments, StateSource, env_arguments
from zrls_gym.experiments.report import JsonFlag, print_table, progress_bar, to_json
from zrls_gym.reach.homes.settle import worded
from zrls_gym.reach.homes.verify import PARKED_STEPS
from zrls_gym.registration import SIMULATED
from zrls_gym.spec.schema import Spec, load_spec
from zrls_gym.tools.any_env.source import env_name, open_env
from zrls_gym.tools.arguments import picture_path
from zrls_gym.tools.attack.attack import Attack
from zrls_gym.tools.attack.checking import ATTACK_STEPS, Check, check
from zrls_gym.tools.attack.plot import save_plot

_LIMIT = "action limit: one number, or one an input with commas between. By default the env's, or"


def command(
    spec: Annotated[str, typer.Argument(help="A spec's TOML file, or ltv, cstr or car.")],
    env: Annotated[str | None, typer.Option(metavar="ID", help=f"Attack it: {ENV_HELP}")] = None,
    env_arg: EnvArguments = None,
    state: StateSource = None,
    low: Annotated[str | None, typer.Option(help=f"The lower {_LIMIT} -1.")] = None,
    high: Annotated[str | None, typer.Option(help=f"The upper {_LIMIT} 1.")] = None,
    steps: Annotated[
        int, typer.Option(min=1, help="For how long to verify a home that is not safe for ever.")
    ] = PARKED_STEPS,
    effort: Annotated[float, typer.Option(help="Multiplies the work before giving up.")] = 1.0,
    attack_steps: Annotated[int, typer.Option(help="With --env.")] = ATTACK_STEPS,
    seed: Annotated[int, typer.Option(min=0, help="Of the attack.")] = 0,
    plot: Annotated[Path | None, typer.Option(help="Draw a counterexample to this file.")] = None,
    as_json: JsonFlag = False,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with 1 unless the home is verified.")
    ] = False,
) -> int:
    """Verify or refute a spec's home, or find one. Exits with 1 if anything is refuted."""
    if plot:
        picture_path("--plot", plot)
    built_in = env_name(spec) in SIMULATED and not Path(spec).is_file()
    if not (env or built_in) and (env_arg or state):
        raise InputError("--env-arg and --state describe an env: give --env too")
    arguments = env_arguments(env_arg)
    if built_in:
        own = arguments if env is None or env_name(env) == env_name(spec) else None
        with open_env(spec, None, own) as plant:
            stated = plant.watched_spec
    else:
        stated = load_spec(spec)
    with progress_bar() as bar:
        task = bar.add_task("checking", total=100)
        result = check(
            stated,
            low,
            high,
            steps=steps,
            effort=effort,
            progress=lambda share: bar.update(task, completed=int(100 * share)),
            env=env,
            env_args=arguments if env else None,
            state=state if env else None,
            attack_steps=attack_steps,
            seed=seed,
        )
        bar.update(task, completed=100)
    if as_json:
        print(to_json(_figures(result)))
    else:
        _show_home(result, stated)
        if result.env:
            _show_attack(result.env, result.home)
    if plot and result.counterexample:
        save_plot(plot, result.spec, result.counterexample)
    elif plot:
        typer.echo(f"There is no counterexample, so {plot} was not drawn.", err=True)
    return int(result.refuted or (strict and result.home != "verified"))


def _figures(result: Check) -> dict[str, Any]:
    example = result.counterexample
    figures = {
        "home": result.home,
        "steps": result.steps,
        "reason": result.reason,
        "serves": result.serves,
        "integrator": dict(result.integrator),
        "worst_step": result.worst_step,
        "warnings": list(result.warnings),
        "spec": result.spec.to_dict(),
        "counterexample": example and example._asdict(),
    }
    if outcome := result.env:
        figures["env"] = {
            **outcome.figures,
            "guarantee": outcome.guarantee,
            "refuted": outcome.refutes,
            "states": {name: source._asdict() for name, source in outcome.sources.items()},
            "contradictions": [found._asdict() for found in outcome.contradictions],
        }
    return figures


def _show_home(result: Check, stated: Spec) -> None:
    lasting = f" for {result.steps:,} steps" if result.steps else " for ever"
    print(f"home: {result.home}{lasting * (result.home == 'verified')}")
    print(f"{result.reason[0].upper()}{result.reason[1:]}.")
    if result.serves is not None:
        share = f"{result.serves:.0%}" if result.serves >= 0.01 else "under 1%"
        print(
            f"It serves {share} of the safe states: from those, the fallback gets home within "
            f"{result.spec.steps_ahead} steps before anything is learned."
        )
    if errors := ", ".join(f"{name} {error:.1e}" for name, error in result.integrator.items()):
        print(f"The integrator's error in a step is within each noise bound, at about: {errors}.")
    if result.worst_step is not None:
        against = f", of a dt of {1000 * stated.dt:.3g} ms" if stated.dt else ""
        print(f"The shield's worst step took {1000 * result.worst_step:.3g} ms{against}.")
    for warning in result.warnings:
        print(f"warning: {warning}.")
    before, after = stated.to_dict(), result.spec.to_dict()
    keys = [key for key in ("home", "horizon", "fallback") if after.get(key) != before.get(key)]
    if keys:
        print("\nThe shield uses:\n\n" + tomli_w.dumps({key: after[key] for key in keys}), end="")
    if example := result.counterexample:
        rows = [
            [
                state,
                term,
                f"{value:.6g}",
                "{:.6g} to {:.6g}".format(*stated.terms(state).get(term) or stated.unknowns[term]),
            ]
            for state, terms in example.coefficients.items()
            for term, value in terms.items()
        ]
        print()
        print_table("That plant", ["state", "term", "coefficient", "range"], rows)


def _show_attack(outcome: Attack, home: str) -> None:
    print()
    rows = [[name, s.entry, f"{s.low:.4g}", f"{s.high:.4g}"] for name, s in outcome.sources.items()]
    print_table("The env's states", ["state", "comes from", "least", "most"], rows)
    rows = [[key.replace("_", " "), f"{count:,}"] for key, count in outcome.figures.items()]
    print_table("The attack", ["guarantee", worded(outcome.guarantee, home)], rows)
    for found in outcome.contradictions:
        print(f"{found.key}: {found.message}.")
    if outcome.refutes and not outcome.contradictions:
        print("The shield vouched for a step that had a cost: safe or home does not fit this env.")
    elif not outcome.refutes:
        print("The data contradict no stated bound.")
