"""From raw impedance to a ventilation waveform and its candidate breaths."""
