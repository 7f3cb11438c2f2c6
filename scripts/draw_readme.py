"""Draw docs/images/breaths.png, the README's picture, from a simulated patient."""

from dataclasses import replace
from pathlib import Path

import vdnet
from vdnet.simulate.cohort import simulated_cohort

SPAN_S = (60, 110)


def main() -> None:
    recording = next(simulated_cohort("paper", 1, seed=7).cases()).recording
    found = vdnet.detect(replace(recording, name="Simulated CPR"))
    found.plot(
        Path(__file__).parents[1] / "docs/images/breaths.png", start_s=SPAN_S[0], end_s=SPAN_S[1]
    )


if __name__ == "__main__":
    main()
