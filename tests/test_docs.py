"""The manual leaves nothing out, its links lead somewhere, and its examples run."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import gymnasium as gym
import pytest

import zrls_gym
from tests.compatibility import interface
from zrls_gym.spec.expressions import _CALLS
from zrls_gym.spec.schema import OutputSpec, Spec

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
FLAGS = interface.flags()
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removeprefix("zrls_gym.")
    for folder in ("zrls_gym", "shields", "envs", "hardware", "experiments")
    for path in sorted((ROOT / folder).rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples(name):
    result = doctest.testmod(importlib.import_module(f"zrls_gym.{name}"))
    assert result.attempted > 0
    assert result.failed == 0


@pytest.mark.parametrize(
    "name",
    [
        "README",
        "docs/shield",
        "docs/training",
        "docs/check",
        "docs/tutorial",
        "docs/physics",
        "docs/envs",
    ],
)
def test_the_python_of_a_page_runs(name, tmp_path, monkeypatch):
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / f"{name}.md").read_text("utf-8"), re.DOTALL)
    assert blocks
    exec("\n".join(blocks), {})


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"


def absent(names, pages=PAGES):
    """Return the names that stand as a whole word in no code span or code block of these pages."""
    text = "\n".join(page.read_text("utf-8") for page in pages)
    code = "\n".join(re.findall(r"```.*?```|`[^`]+`", text, re.DOTALL))
    return [name for name in names if not re.search(rf"(?<![\w-]){re.escape(name)}(?![\w-])", code)]


def test_a_name_counts_only_if_it_stands_whole():
    assert absent(["--seed", "--see", "shield_status", "shield_stat"]) == ["--see", "shield_stat"]


def test_the_reference_has_every_exported_name():
    modules, shown = (zrls_gym, zrls_gym.paper, zrls_gym.sb3), interface.referenced().values()
    missing = [
        f"{module.__name__}.{name}"
        for module in modules
        for name in module.__all__
        if getattr(module, name) not in [*shown, *modules]
    ]
    assert not missing, f"docs/reference.md lacks {missing}"


def test_what_the_reference_shows_has_docstrings_that_cover_its_arguments():
    missing = []
    for path, value in interface.referenced().items():
        members = vars(value).items() if inspect.isclass(value) else ()
        for name, member in [("", value), *members]:
            shown = callable(member) or isinstance(member, property | classmethod | staticmethod)
            if shown and name[:1] != "_" and not inspect.getdoc(getattr(value, name, value)):
                missing.append(f"{path}.{name}")
        # A result's fields are described where they are defined.
        signature = None if hasattr(value, "_fields") else interface.parameters(value)
        options = re.findall(r"(\w+)=", signature or "")
        unexplained = [name for name in options if not re.search(rf"\b{name}\b", value.__doc__)]
        missing += [f"{path}({name}=)" for name in absent(unexplained)]
    assert not missing


def test_the_manual_has_every_spec_key_and_function():
    fields = [*Spec.model_fields.items(), *OutputSpec.model_fields.items()]
    keys = [field.alias or name for name, field in fields if not field.exclude]
    assert not absent(keys, [ROOT / "docs/spec.md"])
    assert not absent(_CALLS)


def test_the_manual_has_every_env_id_and_info_key():
    assert not absent(env_id for env_id in gym.registry if env_id.startswith("zrls_gym/"))
    keys = {key for keys in interface.info_keys().values() for key in keys}
    assert not absent(key for key in keys if key[0] != "_")


@pytest.mark.parametrize("command", FLAGS)
def test_each_flag_is_on_a_page_that_speaks_of_its_command(command):
    flags, pages = FLAGS[command], [page for page in PAGES if not absent([command], [page])]
    assert pages
    # `--no-view` speaks for `--view` too.
    missing = absent([flag for flag in flags if f"--no-{flag[2:]}" not in flags], pages)
    assert not missing, f"the manual lacks these flags of {command}: {' '.join(missing)}"
