"""The LMS harmonic canceller of Jaureguibeitia et al. 2020, equations 2 to 7."""

import numpy as np

from vdnet.frontend.compiled import compiled
from vdnet.recording import Floats


@compiled
def cancel_harmonics(
    signal: Floats, omega: Floats, strength: Floats, step: float, harmonics: int
) -> Floats:
    """The error signal e(n) of equation 5.

    `omega` is the compression frequency at each sample, in radians a sample, and `strength` the
    amplitude of the reference. The paper has a constant `omega` and a `strength` of 1.
    """
    error = np.empty(len(signal))
    weights = np.zeros(harmonics, np.complex128)  # a_k + j b_k
    reference = np.zeros(harmonics, np.complex128)  # cos + j sin of each harmonic
    phasor, turn, turn_omega = 1 + 0j, 1 + 0j, 0.0
    for n in range(len(signal)):
        estimate = 0.0
        harmonic = strength[n] * phasor
        for k in range(harmonics):
            reference[k] = harmonic
            estimate += weights[k].real * harmonic.real + weights[k].imag * harmonic.imag
            harmonic *= phasor
        error[n] = signal[n] - estimate
        for k in range(harmonics):
            weights[k] += 2 * step * error[n] * reference[k]
        if omega[n] != turn_omega:
            turn_omega = omega[n]
            turn = complex(np.cos(turn_omega), np.sin(turn_omega))
        phasor *= turn
    return error
