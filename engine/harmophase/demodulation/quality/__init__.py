"""Judge every window of a channel, and give its phase an error bar.

screening     the continuity of amplitude, offset and phase in every window
frames        a window's own misfit against the signal model
incidents     runs of suspect windows, looked at closely; with bridge, trials and clipping
diagnosis     each incident's cause, and whether the phase behind it is in doubt
misfit        the misfit that lasts; with ripple
error_bar     the variances; with sensitivity
judgement     all of that for one trace
doubts        the warnings, in the words of causes
"""
