"""The BIDS JSON file that lies beside an image."""

import json
import re
from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from rtreg.errors import InputError
from rtreg.formats.text import read_bytes


class Sidecar(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    tr_s: float | None = Field(None, alias="RepetitionTime", gt=0)
    slice_times_s: list[float] | None = Field(None, alias="SliceTiming")
    slice_direction: str = Field("k", alias="SliceEncodingDirection")


def read_timing(image: Path) -> tuple[float | None, list[float] | None]:
    """The TR and the time of each slice along k, in seconds, as far as a sidecar states them."""
    path = image.with_name(re.sub(r"\.\w+(\.gz)?$", "", image.name, flags=re.I) + ".json")
    if not path.is_file():
        return None, None
    data = read_bytes(path)
    try:
        # Only numbers are used, so a stray byte of a legacy code page in some text does no harm.
        text = data.decode(json.detect_encoding(data), errors="replace")
        sidecar = Sidecar.model_validate(json.loads(text))
    except ValidationError as error:
        first = error.errors()[0]
        where = first["loc"][0] if first["loc"] else "its content"
        raise InputError(f"{path}: {where} is wrong ({first['msg']}); correct it") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not readable JSON ({error}); correct or remove it") from None
    times = sidecar.slice_times_s
    if not times or not sidecar.slice_direction.startswith("k"):
        return sidecar.tr_s, None
    return sidecar.tr_s, times[::-1] if sidecar.slice_direction == "k-" else times
