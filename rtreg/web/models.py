"""The API's JSON, as OpenAPI describes it. Later versions may add fields."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import BaseModel, Field

_Row = tuple[float, float, float, float]
_Matrix = tuple[_Row, _Row, _Row, _Row]


class Health(BaseModel):
    status: Literal["ok"]
    version: str
    ingest: Annotated[str, Field(description="The endpoint that senders connect to")]


class Run(BaseModel):
    id: str
    name: str
    state: Literal["running", "finished", "interrupted"]
    volumes: Annotated[int, Field(description="How many have a motion record")]
    started_at: datetime
    shape: tuple[int, int, int]
    dtype: str
    affine: _Matrix
    tr_s: float
    slice_times_s: list[float] | None
    reference_index: Annotated[
        int | None, Field(description="Null until it is chosen, or if it was sent as an image")
    ] = None
    centre_mm: Annotated[
        tuple[float, float, float] | None,
        Field(description="The reference's centre of mass, about which the parameters turn"),
    ] = None
    settings: dict[str, str | bool | int | float]
    rtreg_version: str


class Motion(BaseModel):
    """Unless `status` is `ok`, the matrix, the six parameters and `fd_mm` are null."""

    index: int
    status: Literal["ok", "failed"]
    matrix: Annotated[
        _Matrix | None,
        Field(description="Takes a point of the head in the reference to where it is now; RAS mm"),
    ]
    x_mm: float | None
    y_mm: float | None
    z_mm: float | None
    rx_deg: float | None
    ry_deg: float | None
    rz_deg: float | None
    fd_mm: Annotated[float | None, Field(description="From the last volume that was ok")]
    quality: Annotated[float | None, Field(description="The match with the reference, 0 to 1")]
    reason: Annotated[str | None, Field(description="Why the volume failed")]
