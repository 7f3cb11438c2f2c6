"""From a file to a Recording. A format's library loads when it is first met."""

from vdnet.data.io.folder import find_recordings
from vdnet.data.io.reader import read

__all__ = ["find_recordings", "read"]
