"""Phase demodulation, self-calibration and error analysis for sinusoidal phase modulation."""
