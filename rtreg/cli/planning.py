"""Turns the options that `register` and `replay` share into a plan for a file."""

import logging
from pathlib import Path

from rtreg.cli.common import parse_reference
from rtreg.cli.measuring import read_labels
from rtreg.errors import InputError
from rtreg.formats.dicom.options import Reading
from rtreg.formats.dicom.recorded import open_scanner_series
from rtreg.formats.images import is_image, open_image, read_companion, read_image
from rtreg.formats.nifti import NiftiReader
from rtreg.formats.series import Series
from rtreg.formats.sidecar import read_timing
from rtreg.quality.alerts import SHORTEST_TR_S
from rtreg.quality.design import Design
from rtreg.quality.plan import CHOICES, Plan
from rtreg.quality.regions import labels_on
from rtreg.register.settings import LONGEST_TR_S, require_volume

log = logging.getLogger(__name__)


def open_series(
    source: Path, number: int | None, accept_moco: bool, par_type: int | None
) -> Series:
    if not is_image(source):
        series = open_scanner_series(source, number, Reading(accept_moco, par_type))
        for notice in series.notices:
            log.warning("%s", notice)
        return series
    if source.exists() and (number is not None or accept_moco or par_type is not None):
        raise InputError(
            "--series, --accept-moco and --par-type are for DICOM or PAR/REC; leave them out"
        )
    return open_image(source)


def plan_for(
    series: Series,
    reference: str | None,
    weights: Path | None,
    dummy_volumes: int | None,
    design: Design | None,
    labels: Path | None,
    *,
    recorded: bool = False,
) -> Plan:
    """A `recorded` run may have a reference that a server could not use."""
    grid, chosen, regions = series.grid, parse_reference(reference), read_labels(labels)
    choice, visit = None, None
    if reference in CHOICES:
        if not recorded:
            raise InputError(f"a {reference} reference needs the whole run; use rtreg register")
        choice, chosen = reference, None
    elif recorded and isinstance(chosen, Path):
        visit, chosen = read_image(chosen), None
    if isinstance(chosen, int):
        require_volume(chosen, series.count)
    return Plan(
        read_companion(chosen, grid) if isinstance(chosen, Path) else chosen,
        read_companion(weights, grid) if weights else None,
        dummy_volumes,
        design,
        labels_on(grid, *regions) if regions else None,
        choice=choice,
        visit=visit,
    )


def timing(series: Series, tr_s: float | None) -> tuple[float | None, list[float] | None]:
    """The TR and slice times: the given TR, or else the sidecar's, or else the header's."""
    stated_tr_s, slice_times_s = (
        read_timing(series.path)
        if isinstance(series, NiftiReader)
        else (None, series.slice_times_s)
    )
    stated_tr_s = stated_tr_s or series.tr_s
    if tr_s is None:
        return (stated_tr_s if (stated_tr_s or 0) <= LONGEST_TR_S else None), slice_times_s
    if not SHORTEST_TR_S <= tr_s <= LONGEST_TR_S:
        raise InputError(f"the TR cannot be {tr_s:g} s; give --tr-s in seconds")
    if slice_times_s and stated_tr_s:
        slice_times_s = [time * tr_s / stated_tr_s for time in slice_times_s]
    return tr_s, slice_times_s


def times_in_header(series: Series, tr_s: float | None) -> list[float] | None:
    from rtreg.jobs.retiming import header_times

    if tr_s and (times_s := header_times(series, tr_s)) and max(times_s) <= tr_s:
        return times_s
    return None


def times_to_send(series: Series, tr_s: float, times_s: list[float] | None) -> list[float] | None:
    """What `timing` found, or else the header's. None if a server would be misled by them."""
    from rtreg.jobs.retiming import require_time_for_each_slice, require_unshifted_along_k

    try:
        require_unshifted_along_k(series)
    except InputError as error:
        log.warning("sending no slice times: %s", error)
        return None
    if not times_s:
        return times_in_header(series, tr_s)
    require_time_for_each_slice(series, times_s)
    return times_s
