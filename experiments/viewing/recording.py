"""Writing frames to a GIF or an MP4, with no display and in constant memory."""

import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from zrls_gym._base.errors import InputError, require
from zrls_gym._base.files import PathLike, replacing
from zrls_gym.envs.drawing.view import Frame

MAX_FPS = 50
"""Browsers slow down a GIF whose frames are shorter than 20 ms."""
SUFFIXES = (".gif", ".mp4")


@contextmanager
def recorder(path: PathLike, fps: float) -> Iterator[Callable[[Frame], None]]:
    """Yield a function that adds a frame. The file appears at the end, and after Ctrl-C too."""
    target = Path(path)
    if target.suffix.lower() not in SUFFIXES or target.is_dir():
        raise InputError(f"cannot record to {target}: give a file that ends in .gif or .mp4")
    require("imageio_ffmpeg", "video")
    interrupted = False
    with replacing(target) as scratch, tempfile.TemporaryDirectory() as folder:
        try:
            scratch.touch()
        except OSError as error:
            raise InputError(f"cannot write {target}: {error.strerror}; check the path") from error
        reel = _Reel(Path(folder), fps)
        try:
            yield reel.add
        except KeyboardInterrupt:
            if not reel.frames:
                raise
            interrupted = True
        finally:
            reel.stop()
        reel.encode(scratch)
    if interrupted:
        raise KeyboardInterrupt


class _Reel:
    """The frames so far, in a lossless file: a GIF's palette must be chosen from all of them."""

    def __init__(self, folder: Path, fps: float) -> None:
        self.folder, self.fps, self.frames = folder, fps, 0
        self._writer: subprocess.Popen[bytes] | None = None

    def add(self, frame: Frame) -> None:
        if self._writer is None:
            height, width, _ = frame.shape
            raw = f"-f rawvideo -pix_fmt rgb24 -s {width}x{height} -r {self.fps} -i -"
            self._writer = subprocess.Popen(
                _command(f"-v fatal {raw} -c:v libx264rgb -qp 0 -preset ultrafast frames.mkv"),
                cwd=self.folder,
                stdin=subprocess.PIPE,
                # Out of reach of Ctrl-C, so that it finishes the frames that it has.
                start_new_session=True,
            )
        assert self._writer.stdin is not None
        self._writer.stdin.write(frame.tobytes())
        self.frames += 1

    def stop(self) -> None:
        if self._writer is not None:
            self._writer.communicate()

    def encode(self, target: Path) -> None:
        if not self.frames:
            raise InputError("there was no frame to record: let it run for a step or more")
        if self._writer is not None and self._writer.returncode:
            raise OSError(f"ffmpeg could not store the frames: is {self.folder.parent} full?")
        output = f"file:{target.absolute()}"
        if target.suffix.lower() == ".gif":
            self._ffmpeg("-vf palettegen=max_colors=192", "palette.png")
            # Dither would make still areas flicker, and the file several times as large.
            self._ffmpeg("-i palette.png -lavfi paletteuse=dither=none:diff_mode=rectangle", output)
        else:
            even = "-vf pad=ceil(iw/2)*2:ceil(ih/2)*2"
            self._ffmpeg(
                f"{even} -pix_fmt yuv420p -crf 20 -preset veryfast -movflags +faststart", output
            )

    def _ffmpeg(self, options: str, output: str) -> None:
        words = [*_command(f"-nostdin -v error -i frames.mkv {options}"), output]
        result = subprocess.run(words, cwd=self.folder, capture_output=True, check=False)
        if result.returncode:
            raise OSError(f"ffmpeg failed: {result.stderr.decode(errors='replace')[-300:]}")


def _command(options: str) -> list[str]:
    return [require("imageio_ffmpeg", "video").get_ffmpeg_exe(), "-y", *options.split()]
