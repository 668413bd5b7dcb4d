"""Instrument files and other bytes as a `Recording`, recognised by content."""

from harmophase.formats.files import RecordingFile, open_recording
from harmophase.formats.limits import ReadLimits
from harmophase.formats.reading import read_recording
from harmophase.formats.recording import Channel, Recording

__all__ = ["Channel", "ReadLimits", "Recording", "RecordingFile", "open_recording", "read_recording"]
