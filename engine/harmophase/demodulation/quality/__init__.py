"""Judge every window of some channels, and give their phases an error bar: residual → events → warnings.

A `survey` measures a trace:

    screening   the cheap look at every window: do amplitude, offset and phase continue their neighbours'?
    events      the runs of windows that it rejects; the one record of all that happens in a trace
    frames      the residual of single periods against the signal model, and against trial changes of it
    misfit      the residual that lasts; `ripple` and `clipping` measure what their names say

The `judgement` draws the conclusions:

    explanation   each event's cause: what its samples show, or the change of the model that scores best.
                  The `bridge` scores the changes of the tracks across it
    steady        the events that fill long stretches
    error_bar     the variances, with the algorithm's `sensitivity`
    wording       the warnings, in the words of `causes`
"""
