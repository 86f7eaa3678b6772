"""The thresholds by which a run is judged."""

import difflib
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from rtreg.errors import InputError

FD_STEP_MM, MAX_FD_MM = 0.01, 5.0


def _whole_steps(value: float) -> float:
    if abs(value / FD_STEP_MM - round(value / FD_STEP_MM)) > 1e-6:
        raise ValueError(f"Input should be a multiple of {FD_STEP_MM}")
    return round(value, 2)


_Threshold = Annotated[float, Field(ge=FD_STEP_MM, le=MAX_FD_MM), AfterValidator(_whole_steps)]


def _limit(default: float, most: float, title: str, description: str) -> Any:
    return Field(default, gt=0, le=most, title=title, description=description)


class Limits(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    usable_fd_mm: _Threshold = Field(
        default=0.3,
        title="Usable FD, mm",
        description="A volume with less FD counts towards the goal.",
    )
    fd_thresholds_mm: Annotated[list[_Threshold], Field(max_length=6)] = Field(
        default=[0.2, 0.3, 0.4],
        title="Other FD thresholds, mm",
        description="Usable time is also shown at each of these.",
    )
    goal_minutes: float = _limit(12.5, 1000, "Goal, minutes", "The usable time that a visit needs.")
    usable_percent: float = _limit(
        70, 100, "Usable share, %", "A run with a lesser share of usable volumes needs repeating."
    )
    usable_after_s: float = _limit(
        60, 86400, "Judge the share after, s", "Until then, a low share raises no alert."
    )
    jerk_mm: float = _limit(1, 100, "Jerk, mm", "The FD of one volume.")
    within_mm: float = _limit(
        0.7, 100, "Within a volume, mm", "Between its slices' poses, where those are measured."
    )
    sustained_mm: float = _limit(
        0.4, 100, "Sustained motion, mm", "The FD that half of the recent volumes exceed."
    )
    sustained_s: float = _limit(20, 600, "Sustained over, s", "Which volumes count as recent.")
    drift_mm: float = _limit(2, 100, "Drift, mm", "The head's distance from the reference.")
    signal_drop_percent: float = _limit(
        5, 100, "Signal drop, %", "Of the global signal, from its recent level."
    )
    task_motion_r: float = _limit(
        0.6, 1, "Motion with the task, r", "The correlation of a motion parameter with the task."
    )
    stall_trs: float = _limit(3, 1000, "Stall, TRs", "Time without data; never under 2 s.")
    behind_trs: float = _limit(
        1, 1000, "Falling behind, TRs", "A volume's latency, while others wait behind it."
    )

    def changed(self, changes: dict[str, Any]) -> Self:
        names = list(type(self).model_fields)
        for name, value in changes.items():
            if name not in names:
                close = difflib.get_close_matches(name, names, 1)
                advice = f"did you mean {close[0]}?" if close else f"use {', '.join(names)}"
                raise InputError(f"no limit is named {name!r:.40}; {advice}")
            if isinstance(value, bool):
                raise InputError(f"{name} cannot be {value}; give a number")
        try:
            return self.model_validate(self.model_dump() | changes)
        except ValidationError as error:
            first = error.errors()[0]
            rule = first["msg"].removeprefix("Value error, ")
            raise InputError(
                f"{first['loc'][0]} cannot be {first['input']!r:.40}; {rule[0].lower()}{rule[1:]}"
            ) from None

    @property
    def thresholds_mm(self) -> list[float]:
        return sorted({self.usable_fd_mm, *self.fd_thresholds_mm})
