"""The server of `vdnet label`. It holds patient data, so it answers this machine's user alone.

It serves no files. A recording is asked for by its place in the worklist, never by a path.
"""

from __future__ import annotations

import secrets
import socket
import threading
import warnings
from typing import Any

from flask import Flask, Response, abort, request, url_for
from werkzeug.serving import BaseWSGIServer, WSGIRequestHandler, make_server

from vdnet.errors import VdnetError, VdnetWarning
from vdnet.tools.labelling.editor import TEMPLATES, timeline_data
from vdnet.tools.labelling.folder import OutdatedEdit
from vdnet.tools.labelling.worklist import Worklist
from vdnet.tools.timeline.traces import render_template

LOOPBACK = "127.0.0.1"
_MAX_REQUEST_BYTES = 32 * 1024**2
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; "
        "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def open_server(worklist: Worklist, port: int) -> tuple[BaseWSGIServer, str]:
    """Listen on `port`, or on a free one for 0. Return the server and its secret address."""
    try:
        listener = socket.create_server((LOOPBACK, port))
    except OSError as error:
        raise VdnetError(
            f"Cannot listen on port {port}: {error.strerror}. Choose another --port."
        ) from error
    with listener:
        port, token = listener.getsockname()[1], secrets.token_urlsafe(24)
        app = _application(worklist, token)
        _guard(app, port, token)
        server = make_server(
            LOOPBACK, port, app, threaded=True, request_handler=_QuietHandler, fd=listener.fileno()
        )
    return server, f"http://{LOOPBACK}:{port}/{token}/"


class _QuietHandler(WSGIRequestHandler):
    """Keeps the requests, each of which holds the token, off the terminal."""

    def log_request(self, *_: Any, **__: Any) -> None:
        pass


def _guard(app: Flask, port: int, token: str) -> None:
    """Refuse every request that lacks the token, or that another site could have made."""
    hosts = {f"{host}:{port}".removesuffix(":80") for host in (LOOPBACK, "localhost")}

    @app.before_request
    def refuse_unauthorised() -> None:
        host = request.headers.get("Host", "")
        if host not in hosts or request.origin not in (None, f"http://{host}"):
            abort(403, "vdnet label answers only its own pages.")
        given = request.path.removeprefix("/").partition("/")[0]
        if not secrets.compare_digest(given.encode(errors="replace"), token.encode()):
            abort(403, "Open the address that vdnet label printed. It is new at every start.")

    @app.after_request
    def add_headers(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response


def _application(worklist: Worklist, token: str) -> Flask:
    app = Flask(__name__, static_folder=None)
    app.config["MAX_CONTENT_LENGTH"] = _MAX_REQUEST_BYTES
    folder, role, names = worklist.folder, worklist.role, list(worklist.rows)
    warnings_lock = threading.Lock()  # Python catches warnings for all threads at once.

    def name_of(number: int) -> str:
        if not 1 <= number <= len(names):
            abort(404)
        return names[number - 1]

    def html(template: str, timeline: dict[str, Any], status: int, **values: Any) -> Response:
        page = render_template(TEMPLATES, template, timeline, role=role, **values)
        return Response(page.encode(errors="replace"), status, mimetype="text/html")

    @app.get(f"/{token}/")
    def overview(problem: str = "") -> Response:
        rows = [
            {
                "title": worklist.title(name),
                "patient": worklist.rows[name].patient,
                "address": url_for("editor", number=number),
                "progress": worklist.progress(name),
            }
            for number, name in enumerate(names, start=1)
        ]
        status = 409 if problem else 200
        return html("worklist.html", {}, status, rows=rows, folder=folder.path, problem=problem)

    @app.get(f"/{token}/<int:number>")
    def editor(number: int) -> Response:
        name = name_of(number)
        try:
            with warnings_lock, warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", VdnetWarning)
                draft, labels, extra = worklist.open(name)
        except VdnetError as error:
            return overview(f"Cannot open {worklist.title(name)}. {error}")
        extra["address"] = url_for("saved_revision", number=number)
        return html(
            "editor.html",
            timeline_data(draft, labels) | extra,
            200,
            title=worklist.title(name),
            notes=[str(each.message) for each in caught if each.category is VdnetWarning],
            worklist=url_for("overview"),
            following=url_for("editor", number=number + 1) if number < len(names) else None,
        )

    @app.get(f"/{token}/<int:number>/labels")
    def saved_revision(number: int) -> dict[str, str]:
        return {"revision": folder.revision(name_of(number), role)}

    @app.put(f"/{token}/<int:number>/labels")
    def save(number: int) -> dict[str, str]:
        name, sent = name_of(number), request.get_json()
        if not isinstance(sent, dict):
            raise VdnetError("the request needs labels and their revision")
        labels = role.labels_class.parse(sent.get("labels"), "the labels are not valid")
        return {"revision": folder.save(name, role, labels, str(sent.get("revision")))}

    @app.errorhandler(VdnetError)
    def explain(error: VdnetError) -> tuple[dict[str, str], int]:
        return {"error": str(error)}, 409 if isinstance(error, OutdatedEdit) else 400

    return app
