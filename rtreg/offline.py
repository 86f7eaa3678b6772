"""Registration of a file into a folder of results."""

import json
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from rtreg import __version__
from rtreg.errors import InputError
from rtreg.formats.motion_table import TABLE_HEADER, matrix_row, table_row
from rtreg.formats.nifti import NiftiReader, NiftiWriter, read_companion
from rtreg.quality.motion import Motion
from rtreg.quality.recorded import track
from rtreg.quality.tracker import Tracker
from rtreg.register.settings import Settings

FORMAT_VERSION = 1
IMAGE, TABLE, MATRICES, SUMMARY = "registered.nii", "motion.tsv", "motion.world.txt", "motion.json"


def register_file(
    series: NiftiReader,
    out: Path,
    settings: Settings,
    *,
    reference: int | Path,
    weights: Path | None,
    image: bool,
    overwrite: bool,
) -> Generator[Motion, None, None]:
    """Yield each volume's motion. The results appear in `out` only once all are done."""
    grid = series.grid
    tracker = Tracker(grid, settings, read_companion(weights, grid) if weights else None)
    if isinstance(reference, Path):
        tracker.use_reference(read_companion(reference, grid))
    else:
        tracker.choose_reference(reference, series.count, series.read)

    with _staging(out, series.path, overwrite) as folder, ExitStack() as files:
        table = files.enter_context((folder / TABLE).open("w", encoding="utf-8"))
        matrices = files.enter_context((folder / MATRICES).open("w", encoding="utf-8"))
        dtype = np.dtype(np.complex64 if series.dtype.kind == "c" else np.float32)
        writer = NiftiWriter(folder / IMAGE, series.header, grid, dtype) if image else None
        if writer:
            files.enter_context(closing(writer))
            writer.extend(series.count)
        table.write(TABLE_HEADER)
        write = writer.write if writer else None
        motions = track(tracker, series.count, series.read, write, settings.threads)
        for motion in files.enter_context(closing(motions)):
            table.write(table_row(motion))
            matrices.write(matrix_row(motion))
            yield motion
        summary = {
            "format_version": FORMAT_VERSION,
            "rtreg_version": __version__,
            "input": series.path.name,
            "reference": reference.name if isinstance(reference, Path) else tracker.reference_index,
            "weights": weights and weights.name,
            "centre_mm": tracker.centre.tolist() if tracker.has_reference else None,
            "settings": asdict(settings),
        }
        (folder / SUMMARY).write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")


@contextmanager
def _staging(out: Path, source: Path, overwrite: bool) -> Iterator[Path]:
    """A folder whose files replace the results in `out` if nothing goes wrong."""
    earlier = [out / name for name in (IMAGE, TABLE, MATRICES, SUMMARY) if (out / name).exists()]
    if any(path.samefile(source) for path in earlier):
        raise InputError(f"the results would replace the input {source}; give another --out")
    if earlier and not overwrite:
        raise InputError(f"{earlier[0]} exists; give another --out, or add --overwrite")
    try:
        out.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".partial-", dir=out) as folder:
            yield Path(folder)
            for path in earlier:
                path.unlink()
            for path in Path(folder).iterdir():
                path.rename(out / path.name)
    except OSError as error:
        raise InputError(f"cannot write to {out}: {error.strerror}; give another --out") from None
