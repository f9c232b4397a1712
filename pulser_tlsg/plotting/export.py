"""Pictures as files."""

from __future__ import annotations

import io
from pathlib import Path

import matplotlib as mpl
from matplotlib import pyplot
from matplotlib.figure import Figure

from pulser_tlsg.errors import InputError
from pulser_tlsg.storage import FilePath, write_atomically

# Each format's metadata without the date, so that the same picture has the same bytes.
_METADATA: dict[str, dict[str, None] | None] = {
    "png": None,
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
    "jpg": None,
    "jpeg": None,
}


def picture_format(path: FilePath) -> str:
    """The format that a file's name asks for."""
    ending = Path(path).suffix.lower().removeprefix(".")
    if ending not in _METADATA:
        raise InputError(f"The picture's name is {path}, but must end in .png, .svg, .pdf or .jpg.")
    return ending


def write_picture(figure: Figure, path: FilePath, *, dpi: int = 200) -> None:
    """Write a figure atomically, and close it."""
    content = io.BytesIO()
    try:
        ending = picture_format(path)
        with mpl.rc_context({"svg.hashsalt": "tlsg", "pdf.fonttype": 42}):
            figure.savefig(content, format=ending, dpi=dpi, metadata=_METADATA[ending])
    finally:
        pyplot.close(figure)
    write_atomically(path, content.getvalue())
