"""A stored run as the files that `rtreg register` writes."""

import json
from pathlib import Path

from rtreg.formats import motion_table
from rtreg.formats.motion_table import MATRICES, SUMMARY, TABLE
from rtreg.formats.staging import image_names
from rtreg.quality.measures import Measures, measures_from
from rtreg.quality.motion import from_fields
from rtreg.store.archive import Archive

TEXT_FILES = (TABLE, MATRICES, SUMMARY)


def text_file(archive: Archive, run_id: str, name: str) -> str:
    run = archive.run(run_id)
    assert run
    if name == SUMMARY:
        return motion_table.summary_text(run, [*map(json.loads, archive.records(run_id, "alert"))])
    motions = [from_fields(json.loads(record)) for record in archive.records(run_id, "motion")]
    if name == MATRICES:
        return "".join(map(motion_table.matrix_row, motions))
    measures = [measures_from(json.loads(text)) for text in archive.records(run_id, "measures")]
    # The last volume of a run that is going on, or was cut off, may have only its motion.
    regions: dict[str, float | None] = dict.fromkeys(map(str, run["regions"]))
    measures += [Measures(index=each.index, regions=regions) for each in motions[len(measures) :]]
    rows = map(motion_table.table_row, motions, measures)
    return motion_table.table_header(run["regions"]) + "".join(rows)


def image_files(archive: Archive, run_id: str) -> dict[str, Path]:
    folder = archive.run_folder(run_id)
    return {name: folder / name for name in image_names(folder)}
