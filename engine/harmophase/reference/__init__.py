"""The carrier's phase from a reference channel: the drive's sine, or its sync pulse.

`survey` recognises the waveform on the record's beginning. `segments` reads a phase from every few periods,
`smoothing` takes the noise out of those, and `carrier` joins them along a record or a stream and finds the
places where samples were lost.
"""

from harmophase.reference.carrier import ReferenceCarrier
from harmophase.reference.segments import ReferenceShape
from harmophase.reference.survey import check_reference, survey

__all__ = ["ReferenceCarrier", "ReferenceShape", "check_reference", "survey"]
