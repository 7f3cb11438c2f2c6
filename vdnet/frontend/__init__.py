"""The front end: from raw impedance to a ventilation waveform and its candidate breaths.

Start with `analysis.analyse`, which runs the steps in this order:

1. `faults` splits the recording into usable segments.
2. `steps` removes the jump of the baseline where compressions start or stop.
3. `lms` removes the compressions and what uneven ones leave. The result is the waveform.
4. `candidates` finds the waveform's peaks with a start and an end, which may be breaths.
5. `analysis` measures the usual size of the waveform, by which amplitudes are divided.

`inputs` is what a classifier can ask to see of a candidate. `whole_signal` takes the place of steps
2 to 5 for a network that reads the whole signal, and `emd` for the rule of that name.
"""
