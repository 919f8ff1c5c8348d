"""`zrls view`: its keys, its recordings and its refusals."""

import imageio_ffmpeg
import numpy as np
import pygame
import pytest
from PIL import Image, ImageSequence

from zrls_gym.envs.drawing.window import Keyboard, Window
from zrls_gym.envs.policies import scripted_policy
from zrls_gym.experiments.bench.frames import frame_times
from zrls_gym.experiments.cli import main
from zrls_gym.experiments.viewing.lane import Lane
from zrls_gym.experiments.viewing.recording import recorder
from zrls_gym.experiments.viewing.viewer import PAYLOAD, Viewer
from zrls_gym.sb3.network import NetworkPolicy
from zrls_gym.sb3.runs import POLICY_FILE, write_record
from zrls_gym.sb3.settings import Settings


@pytest.fixture(autouse=True)
def _no_display(monkeypatch, tmp_path):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "SDL_VIDEODRIVER"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def play(monkeypatch):
    """Run `zrls view` in an unseen window. Each frame gets one string of keys; "+up" stays down."""
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    show, start = Window.show, Viewer.__init__

    def run(command, *script):
        viewers, frames = [], iter([*script, "escape"])

        def show_then_press(window, frame, fps):
            show(window, frame)
            for word in next(frames).split():
                key = pygame.key.key_code(word.lstrip("+-"))
                for kind, skip in ((pygame.KEYDOWN, "-"), (pygame.KEYUP, "+")):
                    if word[0] != skip:
                        pygame.event.post(pygame.Event(kind, key=key))

        monkeypatch.setattr(Window, "show", show_then_press)
        monkeypatch.setattr(
            Viewer, "__init__", lambda v, *rest: viewers.append(v) or start(v, *rest)
        )
        assert main(["view", *command.split()]) == 0
        return viewers[0].lanes

    return run


def lane(plant, **settings):
    return Lane(Settings(env=plant, **settings), lambda _: scripted_policy(plant, "hostile"))


def gif_frames(path):
    with Image.open(path) as image:
        return [np.array(frame.convert("RGB")) for frame in ImageSequence.Iterator(image)]


def proposals(lane):
    return [step.proposed.tolist() for step in list(lane.view.history.steps)[1:]]


def test_arrows_drive_while_held_and_a_tap_counts_once(play):
    (car,) = play("car", "+up", "left", "", "-up +down right", "-down")
    assert proposals(car) == [[1, 0], [1, 1], [1, 0], [-1, -1], [0, 0]]
    (reactor,) = play("cstr", "up", "left", "right", "down", "")
    assert proposals(reactor) == [[1], [-1], [1], [-1], [0]]


def test_losing_the_focus_releases_the_keys(monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    pygame.display.init()
    keyboard = Keyboard(2)
    pygame.event.post(pygame.Event(pygame.KEYDOWN, key=pygame.K_UP))
    assert (keyboard.poll(), keyboard().tolist()) == (["up"], [1, 0])
    pygame.event.post(pygame.Event(pygame.WINDOWFOCUSLOST))
    assert (keyboard.poll(), keyboard().tolist()) == ([], [0, 0])


@pytest.mark.parametrize(
    ("script", "age"),
    [(["", "space", "", ""], 1), (["n", "", "n", ""], 2), (["n", "space", ""], 3), (["", "r"], 0)],
)
def test_pause_single_step_and_reset(play, script, age):
    assert play("ltv", *script)[0].view.history.age == age


def test_keys_change_the_plant_the_shield_and_the_axes(play):
    (car,) = play("car --drift none", "p j", "s tab")
    assert (car.plant.payload, car.shielded, car.view.pairs[0]) == (PAYLOAD, False, (0, 2))
    assert np.abs(car.plant.simulation.drift.phases).min() == 1


def test_both_sides_of_a_comparison_get_the_same_start_and_keys(play):
    bare, shielded = play("car --compare --axes y,v", "r", "up s", "left")
    assert (bare.shielded, shielded.shielded) == (False, True)
    assert proposals(bare) == proposals(shielded) == [[1, 0], [0, 1]]
    assert np.array_equal(bare.view.history.states[0], shielded.view.history.states[0])
    assert bare.view.pairs[0] == shielded.view.pairs[0] == (1, 3)


def test_closing_the_window_ends_the_view(monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    show = Window.show

    def show_then_close(window, frame, fps):
        show(window, frame)
        pygame.event.post(pygame.Event(pygame.WINDOWCLOSE, window=window._window))

    monkeypatch.setattr(Window, "show", show_then_close)
    frames = Viewer([lane("ltv")], 0).live(Keyboard(1), drives=False, fps=0)
    assert len([frame for frame, _ in zip(frames, range(9), strict=False)]) <= 2


def test_the_policy_crashes_only_while_the_shield_is_off():
    reactor = lane("cstr")
    counts = reactor.view.history.counts
    for _ in range(150):
        reactor.step()
    assert counts["violation"] == 0
    reactor.toggle_shield()
    for _ in range(100):
        reactor.step()
    assert counts["violation"] > 0


def test_a_shield_that_is_switched_back_on_starts_from_the_present_state():
    plant = lane("ltv")
    plant.toggle_shield(), plant.step(), plant.toggle_shield(), plant.step()
    last = plant.view.history.steps[-1]
    assert not last.missed
    assert plant.env.tube[0].contains(last.state)


def test_a_gif_holds_the_frames_that_the_view_drew(tmp_path):
    assert main(["view", "ltv", "--record", "out/-a %d:b.GIF", "--steps", "4"]) == 0
    frames, plant = gif_frames(tmp_path / "out/-a %d:b.GIF"), lane("ltv")
    assert len(frames) == 4
    for frame in frames:
        plant.step()
        assert (np.abs(frame.astype(int) - plant.view.frame()) > 40).mean() < 1e-4
    assert len(list((tmp_path / "out").iterdir())) == 1


def test_a_comparison_is_recorded_as_an_mp4():
    assert (
        main(["view", "car", "--compare", "--record", "a.mp4", "--steps", "3", "--fps", "5"]) == 0
    )
    assert imageio_ffmpeg.count_frames_and_secs("a.mp4")[0] == 3


def test_a_run_brings_its_policy_env_and_settings(play, tmp_path, capsys):
    write_record(tmp_path, Settings(env="car", steps=1, payload=1.5), 0)
    NetworkPolicy([(np.zeros((2, 14)), np.array([0.5, -0.25]))], squash=False).save(
        tmp_path / POLICY_FILE
    )
    (car,) = play("--run . --steps 2 --payload 2", "", "", "")
    assert (proposals(car), car.plant.payload) == ([[0.5, -0.25]] * 2, 2)
    assert (
        main(["view", "ltv", "--run", "."])
        == main(["view", "--run", ".", "--policy", "random"])
        == 2
    )
    assert "trained on car" in capsys.readouterr().err


def test_ctrl_c_keeps_the_frames_so_far_and_an_error_keeps_the_old_file(tmp_path):
    def record(ending, shades):
        with recorder("a.gif", 10) as add:
            for shade in shades:
                add(np.full((8, 8, 3), shade, np.uint8))
            raise ending

    with pytest.raises(KeyboardInterrupt):
        record(KeyboardInterrupt, [0, 200])
    with pytest.raises(ZeroDivisionError):
        record(ZeroDivisionError, [90])
    assert [frame[0, 0, 0] for frame in gif_frames("a.gif")] == [0, 200]
    assert [path.name for path in tmp_path.iterdir()] == ["a.gif"]


@pytest.mark.parametrize(
    ("command", "mend"),
    [
        ("car", "no display to open a window on: use --record"),
        ("car --policy keyboard --record a.gif", "no display"),
        ("--record a.gif", "name an env"),
        ("cart --record a.gif", "did you mean 'car'"),
        ("car --record a.avi", ".gif or .mp4"),
        ("car --record a.gif --policy hostil", "did you mean 'hostile'"),
        ("car --record a.gif --axes x", "two states"),
        ("car --record a.gif --axes x,x", "two different states"),
        ("car --record a.gif --axes x,phi", "did you mean 'psi'"),
        ("car --record a.gif --compare --no-shield", "needs a shield"),
        ("ltv --record a.gif --payload 1", "only the car"),
        ("--run nowhere --record a.gif", "zrls train"),
    ],
)
def test_bad_input_gets_one_line(command, mend, capfd, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.platform", "linux")  # where the lack of a display can be staged
    assert main(["view", *command.split()]) == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert mend in line
    assert not list(tmp_path.iterdir())


def test_the_benchmark_times_every_env():
    figures = frame_times(frames=3)
    assert list(figures) == ["ltv", "cstr", "car"]
    assert all(0 < row["median_ms"] <= row["p95_ms"] for row in figures.values())
