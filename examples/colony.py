"""A colony of ants that never stops. Run it with `dapper-python run examples/colony.py`, then edit and save.

Things to try:
- Change SPEED, or the glyph in `Ant.glyph`.
- Add `self.trips = 0` to `Ant.__init__`, and count them in `Ant.step`: the ants that exist get it too.
- Change what the loop at the bottom prints. It takes the edit at its next pass.

The tick and the food in the nest go on from where they were.
"""

import random
import time

WIDTH = 48
SPEED = 1


class Ant:
    def __init__(self) -> None:
        self.position = random.randrange(WIDTH)
        self.is_loaded = False

    def step(self, colony: "Colony") -> None:
        self.position += -SPEED if self.is_loaded else SPEED
        if self.position >= WIDTH - 1:
            self.position, self.is_loaded = WIDTH - 1, True
        elif self.position <= 0 and self.is_loaded:
            self.position, self.is_loaded = 0, False
            colony.food += 1

    def glyph(self) -> str:
        return "<" if self.is_loaded else ">"


class Colony:
    def __init__(self, size: int) -> None:
        self.ants = [Ant() for _ in range(size)]
        self.food = 0

    def picture(self) -> str:
        glyphs = {ant.position: ant.glyph() for ant in self.ants}
        return "".join(glyphs.get(position, ".") for position in range(WIDTH))


colony = Colony(6)
tick = 0
while True:
    tick += 1
    for ant in colony.ants:
        ant.step(colony)
    print(f"tick {tick:5}  {colony.picture()}  food {colony.food}", flush=True)
    time.sleep(0.2)
