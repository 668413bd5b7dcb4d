"""All formats, in the order in which they are tried. A new one needs its module and a place here."""

from harmophase.formats.archives import GZIP, ZIP
from harmophase.formats.file_format import HEAD_BYTES, FileFormat, Glimpse
from harmophase.formats.hdf5 import HDF5, MAT_73
from harmophase.formats.mat import MAT_4, MAT_5
from harmophase.formats.npy import NPY, NPZ
from harmophase.formats.refused import REFUSED
from harmophase.formats.scopes import SCOPE_FORMATS
from harmophase.formats.source import ByteSource
from harmophase.formats.tdms import TDMS
from harmophase.formats.text import TEXT
from harmophase.formats.wav import WAV
from harmophase.formats.workbook import XLSX

FORMATS: tuple[FileFormat, ...] = (
    *(NPY, WAV, MAT_5, MAT_73, HDF5, TDMS, NPZ, XLSX, GZIP),
    *SCOPE_FORMATS,
    *REFUSED,
    # These have no mark of their own, or one that they share with formats above.
    *(ZIP, MAT_4, TEXT),
)


def recognise(source: ByteSource, expects_raw: bool) -> FileFormat | None:
    """The format of a file, or None for bytes that nothing describes."""
    glimpse = Glimpse(bytes(source[:HEAD_BYTES]), source, expects_raw)
    return next((candidate for candidate in FORMATS if candidate.recognises(glimpse)), None)
