"""Reading the front-end settings of configs and detector files that older releases wrote.

An old file must keep the front end that its model was trained behind. So each step that was added
later has a setting, which is switched off here for files that predate it.
"""

from typing import Any

_ADDED_IN_FORMAT_2 = ("adaptive_band", "fast_breaths", "strict_phases", "robust_scale")


def upgrade_format_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Switch off the later steps in a config or a detector's metadata, if it has format 1."""
    frontend = stored.get("frontend", {})
    if stored.get("format") != 1 or not isinstance(frontend, dict):
        return stored
    return stored | {"frontend": dict.fromkeys(_ADDED_IN_FORMAT_2, False) | frontend}
