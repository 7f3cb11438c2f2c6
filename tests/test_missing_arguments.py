"""None in place of a required argument is explained by every public function."""

import inspect

import pytest

import vdnet

FUNCTIONS = {name: f for name in vdnet.__all__ if inspect.isfunction(f := getattr(vdnet, name))}
CLASSES = ["BreathMonitor", "Capnogram", "RateMonitor", "Recording", "Reference"]
SIMULATE_WITHOUT_DATA = {"evaluate", "stress"}


def required(function):
    parameters = inspect.signature(function).parameters.values()
    return [p for p in parameters if p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD]


@pytest.mark.parametrize(
    "name",
    [
        *(n for n, f in FUNCTIONS.items() if required(f) and n not in SIMULATE_WITHOUT_DATA),
        *CLASSES,
    ],
)
def test_none_for_each_required_argument(name):
    function = getattr(vdnet, name)
    with pytest.raises(vdnet.VdnetError):
        function(*[None for _ in required(function)])


@pytest.mark.parametrize(
    "call",
    [
        lambda: vdnet.load_detector().detect(None),
        lambda: vdnet.RateMonitor(25).push(None),
        lambda: vdnet.BreathMonitor(25).push(None),
        lambda: vdnet.benchmark(config=None),
        lambda: vdnet.benchmark(models=[None]),
        lambda: vdnet.train(model=None),
    ],
)
def test_none_for_a_method_or_an_argument_with_a_default(call):
    with pytest.raises(vdnet.VdnetError):
        call()
