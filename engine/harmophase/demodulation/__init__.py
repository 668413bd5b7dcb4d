"""Samples to phase: in one call, or as a stream."""

from harmophase.demodulation.joining import join
from harmophase.demodulation.one_shot import demodulate
from harmophase.demodulation.options import Options
from harmophase.demodulation.result import Demodulation
from harmophase.demodulation.streaming import StreamDemodulator

__all__ = ["Demodulation", "Options", "StreamDemodulator", "demodulate", "join"]
