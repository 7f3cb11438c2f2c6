"""The LMS harmonic canceller of Jaureguibeitia et al. 2020, equations 2 to 7."""

import numpy as np

from vdnet.frontend.compiled import compiled
from vdnet.recording import Floats


@compiled
def cancel_harmonics(
    signal: Floats, omega: Floats, strength: Floats, step: float, harmonics: int
) -> Floats:
    """Subtract the compressions' harmonics, and return what is left: e(n) of equation 5.

    The paper has a constant `omega` and a `strength` of 1.

    Args:
        signal: The high-passed impedance.
        omega: The compression frequency at each sample, in radians per sample.
        strength: The amplitude of the reference at each sample. At 0 the filter does nothing.
        step: The step size μ, which sets how fast the weights adapt.
        harmonics: The number N of harmonics to cancel.
    """
    error = np.empty(len(signal))
    weights = np.zeros(harmonics, np.complex128)  # a_k + j b_k
    reference = np.zeros(harmonics, np.complex128)  # cos + j sin of each harmonic
    phasor, rotation, rotation_omega = 1 + 0j, 1 + 0j, 0.0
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
        if omega[n] != rotation_omega:
            rotation_omega = omega[n]
            rotation = complex(np.cos(rotation_omega), np.sin(rotation_omega))
        phasor *= rotation
    return error
