"""Finds each chest compression in the impedance. `detectors` offers two ways, by name.

`forest`, the default, takes these steps:

1. `windows` cuts the signal into 1 s windows. `window_features`, `context_features` and `rhythm`
   measure each.
2. `pause_model` gives each window a probability that it holds no compressions.
3. `pulse_or_cpr` corrects that by the rhythm's size, where a pulse and compressions look alike.
4. `crests` places the single compressions in the windows that have them.

`emd` is the detector of Alonso et al. 2014, in `emd_peaks`.

"The pause paper" is the one whose method the forest follows; the manual's page on compressions
cites it.
"""
