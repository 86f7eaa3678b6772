"""The estimator `kspace`."""

from functools import cached_property

from rtreg.geometry.grid import Floats, Volume
from rtreg.register.fit import Fit
from rtreg.register.kspace.leap import Leap
from rtreg.register.kspace.shell import Shell
from rtreg.register.recovering import Recovering


class KSpace(Recovering[Shell]):
    @cached_property
    def _leap(self) -> Leap:
        return Leap(self._reference, self._grid, self._team)

    def _prepare(self, weights: Volume | None) -> Shell:
        return Shell(self._reference, self._grid, self._centre, weights, self._team)

    def _fit_from(self, prepared: Shell, volume: Volume, start: Floats) -> Fit:
        return prepared.fit(volume, start)

    def _find(self, volume: Volume, last: Floats) -> Floats:
        return self._leap.find(volume, last)
