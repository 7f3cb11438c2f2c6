import numpy as np
import pandas as pd
import pytest
from scipy import stats

from vdnet.evaluation.statistics import compare, holm


def test_holm_worked_out_on_paper():
    assert holm([0.04, 0.01, 0.03, 0.6]) == pytest.approx([0.09, 0.04, 0.09, 0.6])


def test_agreement_with_scipy():
    rng = np.random.default_rng(1)
    base = rng.uniform(0.8, 0.95, 30)
    f1 = pd.DataFrame({"forest": base, "up": base + rng.normal(0.02, 0.02, 30), "same": base})
    found = compare(f1, "forest", seed=0)
    interval = stats.bootstrap(
        (f1["up"], base), lambda a, b: np.mean(a - b), paired=True, method="percentile", rng=5
    ).confidence_interval
    assert found["up"].p == pytest.approx(stats.wilcoxon(f1["up"], base).pvalue)
    assert found["up"].p_holm == pytest.approx(2 * found["up"].p)
    assert (found["up"].low, found["up"].high) == pytest.approx(tuple(interval), abs=5e-4)
    assert (found["up"].verdict, found["same"].verdict) == ("better", "cannot tell")
    assert compare(f1, "up", seed=0)["forest"].verdict == "worse"


def test_equal_models_are_rarely_called_different():
    rng, draws, called = np.random.default_rng(0), 600, 0
    for draw in range(draws):
        f1 = pd.DataFrame(np.minimum(1, rng.beta(12, 1, (40, 1)) + rng.normal(0, 0.02, (40, 4))))
        found = compare(f1, 0, seed=draw, resamples=300)
        called += any(each.verdict != "cannot tell" for each in found.values())
    print(f"called different: {called / draws:.1%}")
    assert 0 < called / draws <= 0.05
