def test_an_option_that_can_have_no_effect_is_named(cli, tmp_path):
    first = cli("simulate", "--patients", 1, "--invert", "--out", tmp_path / "a")
    assert first.status == 0 and "no effect without --onto" in first.err
    onto = "--onto", tmp_path / "a", "--out", tmp_path / "b"
    assert "--cohort has no effect" in cli("simulate", "--cohort", "paper", *onto).err
