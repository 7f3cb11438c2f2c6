"""The front end: from raw impedance to a ventilation waveform and its candidate breaths.

Start with `analysis.analyse`, which runs the steps in this order:

1. `faults` splits the recording into usable segments.
2. `steps` removes the jump of the baseline where compressions start or stop.
3. `cancellation` removes the compressions, with `compression_rate` and the filter in `lms`.
4. `band` smooths away what uneven compressions leave. The result is the ventilation waveform.
5. `greedy` finds the waveform's candidates: peaks with a start and an end, which may be breaths.
6. `scale` measures the usual size of the waveform, by which amplitudes are divided.

`decomposition` and `fluctuations` are the separate front end of the `emd` model.
"""
