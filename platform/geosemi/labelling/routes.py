"""What the page can ask for. No request names a file."""

import gzip
import json
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from fastapi import Body, FastAPI, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse, PlainTextResponse
from fastapi.staticfiles import StaticFiles

from datasets_ingest.errors import GeosemiError, kept_warnings
from datasets_ingest.labels.editable import NotSavedError
from datasets_ingest.schema.geometry import Box
from datasets_ingest.storage import uris
from geosemi.labelling.edits import Edit
from geosemi.labelling.full_run import FullRun, Method
from geosemi.labelling.label_file import MOST_LABELS
from geosemi.labelling.pictures import Pictures
from geosemi.labelling.session import Session

PAGE = Path(__file__).with_name("page")
_SANDBOX = (  # the report has scripts of its own, which get no origin
    "sandbox allow-scripts; default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
    "script-src 'unsafe-inline'"
)

Tab = Annotated[str, Query(max_length=64)]
Index = Annotated[int, Query(ge=0, lt=1 << 20)]
Level = Annotated[int, Query(ge=0, le=11)]
Edge = Annotated[int, Query(gt=-(1 << 29), lt=1 << 29)]


def make_app(session: Session, pictures: Pictures, run: FullRun) -> FastAPI:
    app, imagery = FastAPI(openapi_url=None), session.file.imagery

    @app.exception_handler(GeosemiError)
    def refuse(request: Request, error: GeosemiError) -> Response:
        return PlainTextResponse(str(error), 503 if isinstance(error, NotSavedError) else 400)

    @app.exception_handler(RequestValidationError)
    def explain(request: Request, error: RequestValidationError) -> Response:
        problem = error.errors()[0]
        return PlainTextResponse(f"{problem['loc'][-1]}: {problem['msg']}.", 400)

    @app.get("/project")
    def project() -> dict[str, Any]:
        bands, count = imagery.bands, len(imagery.band_names)
        if pair := imagery.pair:  # the second date's bands follow the first's
            count = len(pair.band_names)
            bands = bands.select(range(count)).model_copy(update={"names": pair.band_names})
        profiles = [
            each._asdict()
            | {"range": np.percentile(imagery.sample[each.positions], (0.5, 99.5)).tolist()}
            for each in bands.profiles
        ]
        return {
            "file": session.file.path,
            "sample": session.file.is_sample,
            "scenes": [{"name": scene.name, "place": scene.place} for scene in imagery.scenes],
            "bands": bands.names,
            "rgb": bands.view if count > 2 else [0, 0, 0],
            "true_colour": bool(bands.rgb),
            "profiles": profiles,
            "dates": pair and [uris.name(source) for source in imagery.sources],
            "series": bool(bands.series),
            "bytes": imagery.dtype == "uint8",
            "metres": imagery.metres,
            "start": imagery.valid_place,
            "notes": [*imagery.notes, *kept_warnings()],
        }

    @app.get("/tile")
    def tile(
        scene: Index,
        level: Level,
        row: Index,
        column: Index,
        red: Index,
        green: Index,
        blue: Index,
        clip: Annotated[float, Query(ge=0, le=20)],
    ) -> Response:
        box = pictures.tile_box(scene, level, row, column)
        png = pictures.picture(scene, box, level, (red, green, blue), clip)
        return Response(png, media_type="image/png")

    @app.get("/pixel")
    def pixel(scene: Index, row: Index, column: Index) -> list[float] | None:
        return pictures.values(scene, row, column)

    @app.get("/state")
    def state(tab: Tab) -> Response:
        return JSONResponse(session.state(tab) | {"run": run.status()})

    @app.get("/labels")
    def labels() -> Response:
        return JSONResponse(session.labels())

    @app.post("/edit")
    def edit(tab: Tab, edit: Annotated[Edit, Body(discriminator="kind")]) -> Response:
        session.edit(tab, edit)
        return state(tab)

    @app.post("/history/{way}")
    def history(tab: Tab, way: Literal["undo", "redo"]) -> Response:
        session.step(tab, forwards=way == "redo")
        return state(tab)

    if not session.file.is_sample:  # whoever fills in a sample must see no map
        _add_models(app, session, pictures, run)
    app.mount("/", StaticFiles(directory=PAGE, html=True))
    return app


def _add_models(app: FastAPI, session: Session, pictures: Pictures, run: FullRun) -> None:
    @app.get("/map")
    def live_map(top: Edge, left: Edge, bottom: Edge, right: Edge) -> Response:
        box = Box(top, left, bottom, right)
        if not (live := session.live()) or not box.pixels:
            return Response(status_code=204)
        view = live.look_at(box)
        session.background.wake()
        revision = [live.fit_revision, live.map_revision]
        values, planes = live.map(view)
        about = {"box": view.box, "stride": view.stride, "cut": view.is_cut, "values": values}
        headers = {"Map": json.dumps(about | {"revision": revision}), "Content-Encoding": "gzip"}
        return Response(gzip.compress(planes.tobytes(), 1), headers=headers)

    @app.post("/next")
    def next_place(
        skipped: Annotated[list[tuple[int, int]], Body(max_length=MOST_LABELS)],
    ) -> dict[str, Any] | None:
        return live.next_place(skipped) if (live := session.live()) else None

    @app.get("/check")
    def check() -> Response:
        return JSONResponse(session.check())

    @app.get("/commands")
    def commands(method: Method) -> list[str]:
        return run.shown(method)

    @app.post("/run")
    def start(method: Method) -> None:
        run.start(method)

    @app.post("/stop")
    def stop() -> None:
        run.stop()

    @app.get("/result")
    def result(scene: Index, level: Level, row: Index, column: Index) -> Response:
        box = pictures.tile_box(scene, level, row, column)
        png = pictures.of_map(run.map_of(scene), scene, box, level)
        return Response(png, media_type="image/png")

    @app.get("/report")
    def report() -> Response:
        if not run.finished:
            raise GeosemiError("There is no report yet. Train first.")
        page = uris.read_bytes(uris.join(run.finished, "report.html"))
        return HTMLResponse(page, headers={"Content-Security-Policy": _SANDBOX})
