"""Finds each chest compression in the impedance. `detectors` offers two ways, by name.

`emd` is the detector of Alonso et al. 2014. `forest`, the default, takes these steps:

1. `windows` cuts the signal into 1 s windows, and `features` measures each.
2. A `PauseModel` gives each window a probability that it holds no compressions.
3. `pulse_or_cpr` corrects that by the rhythm's size, where a pulse and compressions look alike.
4. `crests` places the single compressions, and `pauses` finds the pauses between them.

"The pause paper" is the one whose method the forest follows; the manual cites it.
"""
