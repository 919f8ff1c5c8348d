"""The live view's process, with keys that are pressed once so many frames have been drawn."""

import json
import sys
from itertools import count

from zrls_gym.envs.drawing import live

script, frames = json.loads(sys.argv[1]), count(1)


def draw_and_type(self, *arguments):
    import pygame

    frame = draw(self, *arguments)
    for name in script.get(str(next(frames)), []):
        pygame.event.post(pygame.Event(pygame.KEYDOWN, key=pygame.key.key_code(name)))
    return frame


if __name__ == "__main__":
    from zrls_gym.envs.drawing.painter import Painter

    draw, Painter.draw = Painter.draw, draw_and_type
    live.serve()
