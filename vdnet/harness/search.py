"""A model's `search`: the settings to try, and Optuna's choice among them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import product
from typing import Any, NamedTuple, Self

from pydantic import Field, model_validator

from vdnet.errors import VdnetError, warn
from vdnet.harness.building import KINDS, build, harness_options, with_values
from vdnet.models.protocol import Learner, Model
from vdnet.settings import Settings

_SEARCH_SETTINGS = ("trials", "folds")
_NOT_SEARCHED = (*KINDS, "init", "frontend", "search", "grid")


class Range(Settings):
    """An interval to search. It holds only whole numbers if both ends are written as such."""

    low: int | float
    high: int | float
    log: bool = False

    @model_validator(mode="after")
    def _check_ends(self) -> Self:
        if self.low >= self.high or (self.log and self.low <= 0):
            raise ValueError("low must be under high, and with log above 0")
        return self

    @property
    def is_whole(self) -> bool:
        """Whether the range holds only whole numbers."""
        return isinstance(self.low, int) and isinstance(self.high, int)

    def rounded(self, value: float) -> int | float:
        """Round to a whole number, or else to four significant digits, within the range."""
        value = round(value) if self.is_whole else float(f"{value:.4g}")
        return min(max(value, self.low), self.high)


Values = Range | list[Any]
"""What a search may give one setting."""


class Choice(NamedTuple):
    """The settings that a search chose, and their F1 among the training patients.

    That F1 is the best of many trials, so it is optimistic. It is None if there were no trials.
    """

    settings: dict[str, Any]
    inner_f1: float | None


class Search(Settings):
    """The settings to vary, and how much work to spend on them."""

    trials: int = Field(default=20, ge=1)
    """How many different combinations are scored, if there are that many."""
    folds: int = Field(default=3, ge=2)
    """Each trial is scored on this many folds of the training patients."""
    ranges: dict[str, Any]
    """The `Values` of each setting that is varied."""

    @classmethod
    def of(cls, name: str, entry: Mapping[str, Any]) -> Search | None:
        """Return the search in a model's entry, or None if it has none."""
        given = harness_options(name, entry).get("search")
        if given is None:
            return None
        where = f"Model '{name}': search"
        if not isinstance(given, Mapping) or not given.keys() - set(_SEARCH_SETTINGS):
            raise VdnetError(f"{where} needs a setting to vary, as in min_leaf: [1, 5, 20].")
        settings = {key: given[key] for key in _SEARCH_SETTINGS if key in given}
        ranges = {
            key: _parse_values(key, given[key], where) for key in given if key not in settings
        }
        return cls.parse(settings | {"ranges": ranges}, where)

    def models(self, name: str, entry: Mapping[str, Any]) -> Iterator[Model]:
        """Yield enough models to want every input that a trial may want.

        Each choice, and each end of a range, is built once on the way, so a bad one fails early.
        """
        changing_inputs = {}
        for key, values in self.ranges.items():
            ends = [values.low, values.high] if isinstance(values, Range) else values
            built = [_build_with(name, entry, {key: value}) for value in ends]
            if any(model.inputs != built[0].inputs for model in built):
                if isinstance(values, Range):
                    raise VdnetError(
                        f"Model '{name}': {key} changes what the model sees, which is prepared "
                        "before the search. Give it a list of choices, not a range."
                    )
                changing_inputs[key] = values
        for point in product(*changing_inputs.values()):
            yield _build_with(name, entry, dict(zip(changing_inputs, point, strict=True)))

    def without_trials(self) -> Choice:
        """Choose settings for a single training patient, who cannot be split into folds."""
        warn(
            "A search needs two training patients. With one, it takes the first of each list and "
            "the middle of each range."
        )
        return Choice({key: _first_guess(values) for key, values in self.ranges.items()}, None)

    def run(self, score: Callable[[dict[str, Any]], float], seed: int) -> Choice:
        """Find the settings with the highest `score`. A trial that fails is passed over."""
        import optuna

        tpe_sampler = optuna.samplers.TPESampler(seed=seed % 2**32)
        random_sampler = optuna.samplers.RandomSampler(seed=(seed + 1) % 2**32)
        trials = min(self.trials, math.prod(map(_count_values, self.ranges.values())))
        tried: list[dict[str, Any]] = []
        scored, errors = [], []
        with _quiet_optuna():
            study = optuna.create_study(direction="maximize", sampler=tpe_sampler)
            while len(tried) < trials:
                trial = study.ask()
                point = {key: _suggest(trial, key, values) for key, values in self.ranges.items()}
                if trial.params in tried:
                    # TPE would go on suggesting its favourite, so draw at random until one is new.
                    study.tell(trial, state=optuna.trial.TrialState.FAIL)
                    study.sampler = random_sampler
                    continue
                study.sampler = tpe_sampler
                tried.append(trial.params)
                try:
                    f1 = score(point)
                    scored.append((point, f1))
                except Exception as error:
                    f1 = 0.0
                    errors.append(error)
                study.tell(trial, f1)
        if not scored:
            raise errors[0]
        if errors:
            warn(f"Some trials of a search failed and were passed over: {errors[0]!r}")
        return Choice(*max(scored, key=lambda pair: pair[1]))


@contextmanager
def _quiet_optuna() -> Iterator[None]:
    from optuna import logging

    verbosity = logging.get_verbosity()
    logging.set_verbosity(logging.ERROR)
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)


def _parse_values(key: str, given: Any, where: str) -> Values:
    """Check what a config gives for one searched setting, and drop repeated choices."""
    if str(key).partition(".")[0] in _NOT_SEARCHED:
        raise VdnetError(f"{where} cannot vary {key}. Compare several models instead.")
    if isinstance(given, Mapping):
        return Range.parse(given, f"{where}: {key}")
    if isinstance(given, list | tuple) and given:
        # Compared as text, since 1 and 1.0 are equal but mean different things to scikit-learn.
        return list({repr(choice): choice for choice in given}.values())
    raise VdnetError(
        f"{where}: give {key} a list of choices, or a range as in {{low: 1, high: 9}}."
    )


def _count_values(values: Values) -> float:
    if isinstance(values, Range):
        return values.high - values.low + 1 if values.is_whole else math.inf
    return len(values)


def _first_guess(values: Values) -> Any:
    if not isinstance(values, Range):
        return values[0]
    if values.log:
        return values.rounded(math.sqrt(values.low * values.high))
    return values.rounded((values.low + values.high) / 2)


def _build_with(name: str, entry: Mapping[str, Any], point: Mapping[str, Any]) -> Learner:
    model = build(name, with_values(entry, point))
    if not isinstance(model, Learner):
        raise VdnetError(f"Model '{name}' is a rule, which picks its own settings in each fold.")
    return model


def _suggest(trial: Any, key: str, values: Values) -> Any:
    if not isinstance(values, Range):  # By position, since Optuna takes only plain choices.
        return values[trial.suggest_categorical(key, range(len(values)))]
    suggest = trial.suggest_int if values.is_whole else trial.suggest_float
    return values.rounded(suggest(key, values.low, values.high, log=values.log))


def possible_models(name: str, entry: Mapping[str, Any]) -> list[Model]:
    """Build the entry's model or, if it has a search, enough models to want every input."""
    search = Search.of(name, entry)
    return list(search.models(name, entry)) if search else [build(name, entry)]
