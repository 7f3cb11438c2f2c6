"""vdnet label: mark breaths in a browser, with every edit saved in place."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from vdnet.cli import options

EXAMPLE = "vdnet label exports/ --out labels/ --annotator ana"


def command(
    source: Annotated[
        Path | None,
        Argument(
            metavar="FILE|FOLDER",
            help="A recording, a folder of them, or a manifest. Default: what --out has already.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        Option(metavar="FOLDER", help="The label folder. Default: FOLDER if it is one, or labels."),
    ] = None,
    annotator: Annotated[
        str, Option(metavar="NAME", help="Who is labelling. Each name's labels are kept apart.")
    ] = "",
    compare: Annotated[
        bool, Option("--compare", help="Settle the disagreements of two annotators.")
    ] = False,
    assisted: Annotated[
        bool, Option("--assisted", help="Show a detector's opinion. Scores will say so.")
    ] = False,
    model: options.DetectorFile = None,
    reference: Annotated[
        Path | None, Option(metavar="FILE", help="The flow log of the one recording.")
    ] = None,
    offset: options.Offset = None,
    delay: options.Delay = "auto",
    rule: options.CapnogramRule = "adaptive",
    port: Annotated[
        int,
        Option(
            metavar="N", min=0, max=65535, help="The port. Default: a free one.", show_default=False
        ),
    ] = 0,
    no_browser: Annotated[
        bool, Option("--no-browser", help="Print the address, and open no browser.")
    ] = False,
    jobs: options.Jobs = None,
    recursive: options.Recursive = False,
    **reading: Any,
) -> None:
    """Label breaths in a browser, blind to any detector. Every edit is saved in place."""
    import threading
    import webbrowser

    from vdnet.data.io.folder import as_folder
    from vdnet.data.io.reader import Reading
    from vdnet.errors import VdnetError
    from vdnet.tools.labelling.editor import AnnotationOptions
    from vdnet.tools.labelling.folder import LabelFolder, Role
    from vdnet.tools.labelling.server import open_server
    from vdnet.tools.labelling.worklist import open_worklist

    if out is None:
        out = source if source and LabelFolder(source).is_in_use() else Path("labels")
    if (source is None or compare) and not out.is_dir():
        raise VdnetError(f"There is no label folder {out}. Start one with: vdnet label FOLDER")
    worklist = open_worklist(
        as_folder(source or out),
        out,
        Role(annotator, assisted, settling=compare),
        AnnotationOptions(Reading(**reading), rule, delay, model, offset),
        flow_log=reference,
        recursive=recursive,
        jobs=jobs,
    )
    server, address = open_server(worklist, port)
    worklist.warm_up()
    print(f"Open {address}\nEvery edit is saved in {out}. Press Ctrl+C to stop.", flush=True)
    if not no_browser:  # In a thread, because opening a text-mode browser does not return.
        threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
    server.serve_forever()
    print(f"Stopped. Score a detector on these labels with: vdnet evaluate {out}")
