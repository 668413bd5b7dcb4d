"""The binary files that oscilloscopes save, most of them read through RigolWFM in a child process.

RigolWFM has a parser of each format's structure, and adapters above it that give volts. The adapters pass
over what makes a record unfit for demodulation (envelopes, spectra, segments), so each module here asks the
parser about that first.
"""

from harmophase.formats.scopes.keysight import KEYSIGHT_BIN, OTHER_VERSION, RIGOL_BIN, RIGOL_BYTES_BIN
from harmophase.formats.scopes.lecroy import LECROY_TRC
from harmophase.formats.scopes.red_pitaya import RED_PITAYA_BIN
from harmophase.formats.scopes.rigol import RIGOL_DHO_WFM, RIGOL_DS_WFM
from harmophase.formats.scopes.siglent import SIGLENT_FORMATS
from harmophase.formats.scopes.tektronix import TEK_ISF, TEK_WFM

SCOPE_FORMATS = (
    *(TEK_ISF, TEK_WFM, LECROY_TRC, KEYSIGHT_BIN, RIGOL_BYTES_BIN, RIGOL_BIN, OTHER_VERSION, RIGOL_DS_WFM),
    # These have no mark, and are recognised by a header that makes sense.
    *(RIGOL_DHO_WFM, RED_PITAYA_BIN, *SIGLENT_FORMATS),
)
