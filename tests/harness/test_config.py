from pathlib import Path

import pytest

from vdnet import VdnetError
from vdnet.harness.building import build
from vdnet.harness.config import load_config, parse_assignments
from vdnet.models.forest import Forest
from vdnet.resources import shipped_folder

DETECTOR = Path(__file__).parents[1] / "fixtures/format-1/detector.onnx"


@pytest.mark.parametrize(
    "path", sorted(shipped_folder("configs").glob("*.yaml")), ids=lambda p: p.stem
)
def test_a_resolved_config_loads_as_itself(path, tmp_path):
    config = load_config(path.stem)
    (tmp_path / "again.yaml").write_text(config.to_yaml(), encoding="utf-8")
    assert load_config(tmp_path / "again.yaml") == config


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-16-le", "utf-8-sig"])
def test_a_config_in_any_encoding(save, encoding):
    path = save("# Größe\r\nfolds: 3\r\nmodels: {Größe: {model: lowpass}}", "c.yaml", encoding)
    assert (load_config(path).folds, list(load_config(path).models)) == (3, ["Größe"])


def test_the_published_protocol():
    config = load_config("paper")
    assert (config.folds, config.repeats, config.calibrate) == (10, 20, False)
    forest = config.models["forest"]
    assert (forest["keep_features"], forest["trees"], forest["ranking_trees"]) == (6, 100, None)


def test_extends_variants_grids_and_assignments(tmp_path):
    (tmp_path / "base.yaml").write_text("extends: paper\nfolds: 3\nmodels: {cnn: {width: 8}}")
    (tmp_path / "mine.yaml").write_text(
        "extends: base.yaml\nmodels:\n  cnn:\n  few: {model: forest, grid: {trees: [5, 10]}}"
    )
    changes = parse_assignments(["frontend.lms_step=0.2", "models.few.min_leaf=3"])
    config = load_config(tmp_path / "mine.yaml", changes, ["cnn", "few"], repeats=2, seed=None)
    assert (config.folds, config.repeats, config.frontend.fs_hz) == (3, 2, 50)
    assert (config.frontend.lms_step, config.models["cnn"]["width"]) == (0.2, 8)
    assert list(config.models) == ["cnn", "few[trees=5]", "few[trees=10]"]
    assert config.models["few[trees=10]"]["min_leaf"] == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fold: 3", "unknown key 'fold'. Did you mean 'folds'"),
        ("frontend: {lms_stp: 1}", "Did you mean 'lms_step'"),
        ("frontend: {lms_step: 0.5}", "diverges"),
        ("models: {cnn: {widht: 3}}", "Did you mean 'width'"),
        ("models: {lowpass: {order: 3}}", "Model 'lowpass'"),
        ("models: {cnnn: {}}", "unknown model 'cnnn'"),
        ("models: {a: {class: no.such.Thing}}", "cannot import"),
        ("models: {a: {class: pathlib.Path}}", "neither"),
        ("models: {forest: {grid: {trees: 3}}}", "a list"),
        ("models: {forest: {threshold: 0.9}}", "Model 'forest': threshold: give one wish"),
        ("models: {forest: {threshold: {ppv: 95}}}", "less than or equal to 1"),
        ("models: {forest: {threshold: {pvv: 0.9}}}", "Did you mean 'ppv'"),
        ("models: {lowpass: {threshold: {se: 0.9}}}", "gives no scores"),
        ("models: {forest: {search: {threshold.se: [0.8, 0.9]}}}", "cannot vary threshold"),
        ("models: {forest: 3}", "cannot be 3"),
        ("rate: mean", "'count' or 'median'"),
        ("models: {}", "at least one model"),
        ("baseline: forrest", "unknown baseline"),
        ("folds: 1", "greater than or equal to 2"),
        ("format: 3", "newer"),
        ("extends: bad.yaml", "extends itself"),
        ("extends: nothing", "unknown config"),
        ("a: [", "YAML"),
        ("- 1", "key: value"),
    ],
)
def test_a_bad_config_is_explained(tmp_path, text, message):
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(VdnetError, match=message):
        load_config(tmp_path / "bad.yaml")


@pytest.mark.parametrize(
    ("text", "present"),
    [("format: 1", False), ("format: 1\nextends: default", False), ("extends: default", True)],
)
def test_a_config_keeps_the_front_end_of_its_format(save, text, present):
    config = load_config(save(text, "mine.yaml"), models=["forest"])
    assert config.frontend.fast_breaths == config.frontend.robust_scale == present
    assert load_config(save(config.to_yaml(), "again.yaml")).frontend == config.frontend


def test_a_config_without_a_format_is_of_format_1_and_says_so(save):
    with pytest.warns(UserWarning, match="format: 2"):
        assert not load_config(save("folds: 3", "mine.yaml")).frontend.fast_breaths


def test_yaml_has_numbers_as_people_write_them(save):
    model = "{class: sklearn.svm.SVC, C: 1e-2, tol: 2.5E3, coef0: -.5, kernel: '1e3'}"
    config = load_config(save(f"{{format: 2, models: {{svm: {model}}}}}", "mine.yaml"))
    again = load_config(save(config.to_yaml(), "again.yaml"))
    assert list(again.models["svm"].values())[1:] == [0.01, 2500, -0.5, "1e3"]
    assert parse_assignments(["a=3e-4", "b=1e", "c=10"]) == {"a": 0.0003, "b": "1e", "c": 10}


def test_a_model_may_be_given_by_another_name_a_class_path_or_a_detector_file():
    models = {"forest": "forest", "other": "forest", "rule": "emd", "file": DETECTOR}
    config = load_config("paper", models=models | {"tree": "sklearn.tree.DecisionTreeClassifier"})
    expected = load_config("paper").models["forest"]
    assert config.models["forest"] == config.models["other"] == expected
    assert config.models["rule"]["model"] == "emd" and "class" in config.models["tree"]
    assert config.models["file"]["detector"] == str(DETECTOR.resolve())
    with pytest.raises(VdnetError, match="Did you mean 'forest'"):
        load_config(models={"mine": "forrest"})


def test_settings_are_added_to_a_model_that_a_config_gives_by_name(save):
    path = save("{format: 2, models: {mine: forest}}", "mine.yaml")
    entry = load_config(path, {"models.mine.trees": 7}).models["mine"]
    assert (entry["model"], entry["trees"]) == ("forest", 7)


def test_only_the_papers_config_scores_the_median_rate():
    assert (load_config().rate, load_config("paper").rate) == ("count", "median")


def test_a_wish_replaces_the_configs_and_is_stored(save):
    path = save("{format: 2, models: {forest: {threshold: {ppv: 0.95}}}}", "mine.yaml")
    for text, expected in [("threshold.se=0.9", {"se": 0.9}), ("threshold=null", None)]:
        config = load_config(path, parse_assignments([f"models.forest.{text}"]))
        again = load_config(save(config.to_yaml(), "again.yaml"))
        assert again.models["forest"].get("threshold") == expected


def test_a_class_keeps_a_threshold_of_its_own():
    class Own(Forest):
        def __init__(self, threshold=0.3, **settings):
            super().__init__(**settings)
            self.own = threshold

    for given, own in [(0.8, 0.8), ({"ppv": 0.9}, 0.3)]:
        entry = load_config(models={"a": {"class": Own, "threshold": given}}).models["a"]
        assert build("a", entry).own == own
