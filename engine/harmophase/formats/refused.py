"""Formats that are known but not read. Each is refused by its name, with the way to export it."""

import re

from harmophase.formats.archives import zip_names
from harmophase.formats.file_format import Glimpse, RefusedFormat
from harmophase.formats.text import starts_as_table

_SAVE = "Save the samples as CSV, NPY, WAV, MAT, HDF5 or TDMS"
_UNPACK = "Unpack it, or pack it with gzip or as ZIP"
_ON_SCOPE = "Save the waveform as CSV on the scope"


def _marked(mark: bytes, title: str, remedy: str) -> RefusedFormat:
    """A format whose files start with the pattern `mark`, as the heading of a table might by chance."""
    pattern = re.compile(mark, re.DOTALL)

    def recognises(glimpse: Glimpse) -> bool:
        return bool(pattern.match(glimpse.head)) and not starts_as_table(glimpse.head)

    return RefusedFormat("", title, recognises, remedy)


def _zipped(members: set[str], title: str, remedy: str) -> RefusedFormat:
    return RefusedFormat("", title, lambda glimpse: members <= set(zip_names(glimpse)), remedy)


REFUSED = (
    _marked(
        rb"SPB[A-Z][A-Z\d]{2}", "an Owon oscilloscope's BIN file", f"{_ON_SCOPE}, or in Owon's PC software"
    ),
    _marked(rb"Format,[^;\n]{1,8};Memory Length,.*;\s*#\d", "a GW Instek LSF file", _ON_SCOPE),
    _marked(
        rb'<\?xml.{0,200}<Database.*SaveItemType="Data"',
        "the header of a Rohde & Schwarz waveform",
        _ON_SCOPE,
    ),
    _marked(rb"%WDF", "a Yokogawa WDF file", f"{_ON_SCOPE}, or convert it with Xviewer"),
    _marked(rb"//YOKOGAWA.*\$PublicInfo", "the header of a Yokogawa WVF file", _ON_SCOPE),
    _marked(rb"[^\0]{0,900}NR_PT:[^\0]{0,900}XIN:", "a Yokogawa WFM file", _ON_SCOPE),
    _marked(
        rb"LI[12].{0,40}\0",
        "a Liquid Instruments Moku LI file",
        "Convert it to CSV with the LI File Converter",
    ),
    _marked(rb"<SALEAE>", "a Saleae Logic binary export", "Export the analog channels as CSV"),
    _zipped({"version", "metadata"}, "a sigrok session", "Export the analog channels from PulseView as CSV"),
    _marked(rb"MULTI_STREAM_FILE", "a Dewesoft data file", "Export it from DewesoftX as MAT, TDMS or CSV"),
    _marked(rb"\|CF,\d,1,\d;", "an imc FAMOS file", "Export it from FAMOS as MAT or CSV"),
    _marked(
        rb"(?:MDF     |UnFinMF )\d\.\d", "an ASAM MDF file", "Export it as MAT or CSV, with asammdf for one"
    ),
    _marked(rb"CPYU?A \d\.\d", "an Origin project", "Export the worksheet as CSV"),
    _marked(rb"TDSh.{4}.{0,3}\x12", "the index of a TDMS file", "Send the .tdms file itself"),
    _marked(
        rb"\xd0\xcf\x11\xe0\xa1\xb1", "an old or protected Excel workbook (XLS)", "Save it as XLSX or CSV"
    ),
    _zipped({"xl/workbook.bin"}, "a binary Excel workbook (XLSB)", "Save it as XLSX or CSV"),
    _zipped({"mimetype", "content.xml"}, "an OpenDocument file (ODS)", "Save it as XLSX or CSV"),
    _zipped({"word/document.xml"}, "a Word document", _SAVE),
    _marked(rb"PAR1\x15", "a Parquet file", _SAVE),
    _marked(rb"ARROW1\0\0", "an Arrow or Feather file", _SAVE),
    _marked(rb"SQLite format 3\0", "an SQLite database", _SAVE),
    _marked(rb"CDF[\x01\x02\x05]", "a classic netCDF file", "Save it as netCDF-4, which is HDF5"),
    _marked(rb"SIMPLE  = {20}T", "a FITS file", _SAVE),
    _marked(rb"root\0[\0\x0f]", "a ROOT file", _SAVE),
    _marked(rb"\x80[\x04\x05]\x95.{4}\0{4}", "a Python pickle, which is never loaded", _SAVE),
    _marked(rb"fLaC[\0\x80]\0\0\x22", "FLAC audio", "Convert it to WAV"),
    _marked(rb"FORM.{4}AIF[FC]", "AIFF audio", "Convert it to WAV"),
    _marked(rb"OggS\0\x02|ID3[\x02-\x04]\0", "compressed audio (Ogg or MP3)", "Record it as WAV"),
    _marked(
        rb"\x89PNG\r\n|\xff\xd8\xff.{3}(?:JFIF|Exif)|GIF8[79]a|BM.{4}\0{4}..\0\0[(l|]\0", "a picture", _SAVE
    ),
    _marked(rb"II\*\0\x08\0\0\0|MM\0\*\0\0\0\x08", "a TIFF picture", _SAVE),
    _marked(rb"%PDF-\d\.", "a PDF document", _SAVE),
    _marked(rb"BZh\d1AY&SY", "a bzip2 archive", _UNPACK),
    _marked(rb"\xfd7zXZ\0", "an xz archive", _UNPACK),
    _marked(rb"\x28\xb5\x2f\xfd", "a Zstandard archive", _UNPACK),
    _marked(rb"7z\xbc\xaf\x27\x1c", "a 7z archive", _UNPACK),
    _marked(rb"Rar!\x1a\x07", "a RAR archive", _UNPACK),
    _marked(rb".{257}ustar[\0 ]", "a tar archive", _UNPACK),
)
