"""compute.py PASSES: a program that only computes, with calls, attributes, exceptions, globals and collections."""

import json
import sys
import time
from collections.abc import Iterator

steps = 0


class Body:
    def __init__(self, x: float, speed: float) -> None:
        self.x, self.speed = x, speed

    def moved(self, others: list["Body"]) -> "Body":
        pull = sum((other.x - self.x) / (1 + abs(other.x - self.x)) for other in others)
        return Body(self.x + self.speed, self.speed + pull / 100)


def fibonacci(n: int) -> int:
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)


def words(count: int) -> Iterator[str]:
    for n in range(count):
        yield f"word{n * n % 1009}".upper()


def one_pass() -> None:
    global steps
    bodies = [Body(n, 0) for n in range(30)]
    for _ in range(20):
        bodies = [body.moved(bodies) for body in bodies]
    places: dict[str, list[int]] = {}
    for place, word in enumerate(words(10_000)):
        steps += 1
        try:
            places[word].append(place)
        except KeyError:
            places[word] = [place]
    assert len(sorted(places)) == 505 and fibonacci(22) == 17711


start = time.process_time()
for _ in range(int(sys.argv[1])):
    one_pass()
print(json.dumps((time.process_time() - start) * 1000))
