"""A live run's other echoes, which are moved as the fitted one was."""

from collections.abc import Callable

from rtreg.geometry.grid import Floats
from rtreg.live.events import Echo
from rtreg.quality.tracker import Tracker
from rtreg.store.images import RunImages


class Echoes:
    """An echo is stored at once, and aligned from its file when its volume's motion is final."""

    def __init__(self, open_images: Callable[[int], RunImages]) -> None:
        self._open_images = open_images
        self._images: dict[int, RunImages] = {}
        self._waiting: set[tuple[int, int]] = set()
        self.matrices: dict[int, Floats | None] = {}
        """Of each volume that has been reported."""

    def take(self, echo: Echo) -> None:
        if echo.number not in self._images:
            self._images[echo.number] = self._open_images(echo.number)
        self._images[echo.number].raw.write(echo.index, echo.pixels)
        self._waiting.add((echo.index, echo.number))

    def align(self, tracker: Tracker) -> None:
        for index, number in sorted(each for each in self._waiting if each[0] in self.matrices):
            images = self._images[number]
            moved = tracker.moved_back(images.raw.read(index), self.matrices[index])
            images.write_registered(index, moved)
            self._waiting.remove((index, number))

    def close(self) -> None:
        for images in self._images.values():
            images.skip(len(self.matrices) - 1)
            images.close()
