"""The console's routes."""

import asyncio
import secrets
import socket
import threading
from collections.abc import Callable
from pathlib import Path

import uvicorn
from pydantic import ValidationError
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from threadpoolctl import threadpool_limits

from closedloop.core.errors import ClosedLoopError, InputError
from closedloop.core.failures import system_reason
from closedloop.core.messages import Action
from closedloop.core.model import Model
from closedloop.core.status import Status
from closedloop.core.validation import explain
from closedloop.report.page import plotly_script
from closedloop.report.plot import as_json
from closedloop.web.follower import Follower
from closedloop.web.guard import Guard
from closedloop.web.panels import Panels
from closedloop.web.watcher import Watcher
from closedloop.wire.client import Client

_MOST_BYTES = 100_000
_ATTEND_S = 0.2


class Order(Model):
    """A command from a page."""

    action: Action
    text: str = ""
    clock_s: float | None = None
    disarms: int | None = None
    """For `arm`, `pulse` and `placed`, both from the status that was seen. A request that was held up is void."""
    attended: bool = False
    """For `arm`: it comes from a page, and lasts only while a live console is there."""


class Routes:
    """What the browser console's server answers."""

    def __init__(self, client: Client, watcher: Watcher, panels: Panels) -> None:
        self._client, self._watcher, self._panels = client, watcher, panels

    def app(self, token: str) -> Starlette:
        script = plotly_script().encode()
        routes = [
            Route("/status", self.status),
            Route("/attend", self.attend, methods=["POST"]),
            Route("/panels", self.panels),
            Route("/command", self.command, methods=["POST"]),
            Route("/plotly.js", lambda request: Response(script, media_type="text/javascript")),
            Mount("/", _Files(directory=Path(__file__).with_name("static"), html=True)),
        ]
        return Starlette(routes=[Mount(f"/{token}", routes=routes)])

    async def status(self, request: Request) -> Response:
        return Response(as_json(self._watcher.view()), media_type="application/json")

    async def attend(self, request: Request) -> Response:
        """The late answer paces the page, whose own timers a browser slows to one a minute in a hidden tab."""
        self._watcher.hear_page()
        await asyncio.sleep(_ATTEND_S)
        return Response(status_code=204)

    def panels(self, request: Request) -> Response:
        page = request.query_params.get("page", "0")
        if not (page.isdecimal() and len(page) < 6):
            return JSONResponse({"message": "page must be a number"}, 400)
        held = request.query_params.get("held", "").split(",")
        choices = {name: value for name, value in request.query_params.items() if "." in name}
        try:
            return Response(self._panels.changed(int(page), held, choices), media_type="application/json")
        except InputError as error:
            return JSONResponse({"message": str(error)}, 400)

    async def command(self, request: Request) -> Response:
        try:
            order = Order.model_validate_json(await _body(request))
            return JSONResponse({"message": await asyncio.to_thread(self._obey, order)})
        except ValidationError as error:
            return JSONResponse({"message": f"not a command: {explain(Order, error, toml=False)}"}, 400)
        except ClosedLoopError as error:
            return JSONResponse({"message": str(error)}, 400 if isinstance(error, InputError) else 409)

    def _obey(self, order: Order) -> str:
        if order.action == "disarm":
            return f"disarmed the {' and the '.join(self._client.disarm())}"
        if order.action not in ("arm", "pulse", "placed"):
            self._client.command(order.action, order.text)
            return ""
        if order.clock_s is None or order.disarms is None:
            raise InputError(f"{order.action} needs the clock_s and the disarms of the status that was seen")
        seen = Status(state="ready", clock_s=order.clock_s, disarms=order.disarms)
        if order.action == "arm":
            self._client.arm(seen, attended=order.attended)
        elif order.action == "placed":
            self._client.placed(order.text, seen)
        else:
            self._client.pulse(order.text, seen)
        return ""


class _Files(StaticFiles):
    def file_response(self, full_path, *rest, **options):  # type: ignore[no-untyped-def]
        response = super().file_response(full_path, *rest, **options)
        if str(full_path).endswith(".js"):  # Windows's registry may call a script plain text
            response.headers["content-type"] = "text/javascript"
        return response


async def _body(request: Request) -> bytes:
    body = b""
    async for chunk in request.stream():
        if len(body := body + chunk) > _MOST_BYTES:
            raise InputError(f"the command has more than {_MOST_BYTES} bytes")
    return body


def serve(client: Client, port: int, stop: threading.Event, ready: Callable[[str], None]) -> None:
    """Until `stop`. `ready` is called with the page's address, once that can be opened."""
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise InputError(f"the console cannot listen on port {port}: {system_reason(error)}") from None
    token, port = secrets.token_urlsafe(24), listener.getsockname()[1]
    watcher = Watcher(client)
    panels = Panels(Follower(client), watcher)
    app = Guard(Routes(client, watcher, panels).app(token), token, port)
    options = uvicorn.Config(app, log_level="warning", lifespan="off", ws="none", timeout_graceful_shutdown=1)
    server = uvicorn.Server(options)
    http = threading.Thread(target=server.run, args=([listener],), daemon=True)
    with listener, threadpool_limits(1):
        http.start()
        for work in (watcher.run, panels.run):
            threading.Thread(target=work, args=(stop,), daemon=True).start()
        ready(f"http://127.0.0.1:{port}/{token}/")
        while http.is_alive() and not stop.wait(0.2):
            pass
        server.should_exit = True
        http.join(3)
    if not stop.is_set():
        raise ClosedLoopError("the console's server has stopped")
