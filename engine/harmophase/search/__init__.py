"""Where a calibration's fit may start: candidate carriers, and a first ψm and θ for each.

record       bounded reading of the samples
lines        periods, from the spectral lines that a carrier leaves whatever the phase does
shifts       a map of the misfit over ψm and θ, for a slow phase
correlation  ψm and θ from the cyclic autocorrelation, for a phase that sweeps at any speed
ellipse      the whole shape of the drive, for a slow phase that sweeps
sweeps       the same and its drift, for a deep modulation and any phase
nominal      what the caller believes, and the distance from it
refusals     why a search or a calibration fails, in the user's words
starts       all of these in turn, the cheapest first
"""
