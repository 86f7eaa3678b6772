"""The routes."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from fastapi import FastAPI, HTTPException, Query, Response, WebSocket
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

from rtreg import __version__
from rtreg.live.hub import Hub
from rtreg.web import models
from rtreg.web.guard import SameSite
from rtreg.web.stream import stream_records

STATIC = Path(__file__).with_name("static")
_NO_RUN: dict[int | str, dict[str, Any]] = {404: {"description": "There is no such run"}}


def create_app(hub: Hub, ingest: str, ingest_alive: Callable[[], bool], local: bool) -> FastAPI:
    # FastAPI's own documentation pages load scripts from the internet, so they are off.
    app = FastAPI(title="rtreg", version=__version__, docs_url=None, redoc_url=None)
    app.add_middleware(SameSite, local=local)
    app.mount("/static", StaticFiles(directory=STATIC))
    store = hub.store

    @app.get("/", response_class=FileResponse)
    def dashboard() -> Path:
        """The dashboard."""
        return STATIC / "index.html"

    @app.get("/healthz", responses={503: {"description": "Ingest has stopped"}})
    async def health() -> models.Health:
        """Answers once the kernels are compiled and ingest is listening."""
        if not ingest_alive():
            raise HTTPException(503, "ingest has stopped; see the server's log, and restart it")
        return models.Health(status="ok", version=__version__, ingest=ingest)

    @app.get("/api/runs", response_model=list[models.Run])
    def runs() -> list[dict[str, Any]]:
        """Every run, newest first."""
        return store.runs()

    @app.get("/api/runs/{run_id}/motion", response_model=list[models.Motion], responses=_NO_RUN)
    def motion(run_id: str) -> Response:
        """A run's records, in volume order."""
        if store.run(run_id) is None:
            raise HTTPException(404, "there is no such run; /api/runs lists them")
        # Records are stored as JSON. Parsing thousands would keep the GIL from the runs.
        return Response(f"[{','.join(store.motion(run_id))}]", media_type="application/json")

    @app.websocket("/api/stream")
    async def stream(
        socket: WebSocket,
        cursor: Annotated[int | None, Query(ge=0)] = None,
        run: str | None = None,
    ) -> None:
        await stream_records(socket, hub, cursor, run)

    return app
