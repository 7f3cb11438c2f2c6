"""A matplotlib figure that shows itself in a notebook, with no pyplot and no magic."""

import io

from matplotlib.figure import Figure


class Picture(Figure):
    """A figure that a notebook displays as a PNG image."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=90)
        return buffer.getvalue()
