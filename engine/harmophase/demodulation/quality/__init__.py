"""Judge every window of a channel, and give its phase an error bar.

A `survey` measures a trace:

    screening   the continuity of amplitude, offset and phase in every window; `mirrors` adds to it
    incidents   the runs of suspect windows
    frames      a window's own misfit against the signal model
    misfit      the misfit that lasts; `ripple`, `noise` and `clipping` measure what their names say

The `judgement` draws the conclusions:

    damage      each incident's cause, by the rules in `diagnosis`, with `bridge` and `trials`
    steady      the doubts that hold over long stretches
    error_bar   the variances, with the algorithm's `sensitivity`
    doubts      the warnings, in the words of `causes`
"""
