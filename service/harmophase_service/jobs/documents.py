"""Where programs of 0.1.0 and 0.2.0 find the reader of a stored result."""

from harmophase_service.documents import demodulation_from

__all__ = ["demodulation_from"]
