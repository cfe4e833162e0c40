import numpy as np
import pytest

import closedloop
from closedloop import InputError, load_config
from closedloop.core.channels import Stream, kind_of, standard_name
from closedloop.protocol.loading import PRESETS, preset_names, with_overrides
from closedloop.protocol.overrides import parse_overrides

TERVO = "tep-orientation-tervo"


@pytest.mark.parametrize("name", preset_names())
def test_presets_load_and_survive_being_stored(name):
    config = load_config(name)
    assert config.name == name
    assert with_overrides(config, {}) == config


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"tep.chanel": "Fz"}, "unknown setting 'tep.chanel'; did you mean 'tep.channel'"),
        ({"saftey.min_interval_s": 3}, "did you mean 'safety.min_interval_s'"),
        ({"safety.min_interval_s": -1}, "safety.min_interval_s must be a number above 0, not -1"),
        ({"target.intensity": float("nan")}, "target.intensity must be a number above 0, not nan"),
        ({"target.intensity": True}, "target.intensity must be a number above 0, not true"),
        ({"search.min_pulses": 70}, r"min_pulses \(70\) exceeds max_pulses"),
        ({"tep.peak_s": [15, 25]}, "peak_s .* outside epoch_s"),
        ({"timing.interval_s": 1.5}, "below safety.min_interval_s"),
        ({"timing.interval_s": 0.5, "safety.min_interval_s": 0.5}, "makes a train"),
        ({"stages": [{"kind": "rest"}]}, "^stage 1: a rest.*takes duration_s[^;]*$"),
        ({"stages": [{"kind": "stimulation", "where": "best", "pulses": 1}]}, "needs a search before it"),
        ({"stages.9.kind": "rest"}, "no such setting"),
        ({"tep.channel.x": 1}, "no such setting"),
        ({"driver.endpoint": "tcp://0.0.0.0:5871"}, "driver: .* not on loopback"),
        ({"tep.bridge_s": [-0.6, 0.6]}, "bridge_s"),
        ({"stages.1.when": ["phase"]}, "calibration.duration_s of at least"),
    ],
)
def test_bad_settings_are_named(overrides, message):
    with pytest.raises(InputError, match=message):
        load_config(TERVO, {"calibration.duration_s": 2, **overrides})


def test_numbers_serve_as_names_and_numpy_values_as_numbers():
    config = load_config(TERVO, {"onset.marker": 1, "search.max_pulses": np.int64(5)})
    assert (config.onset.marker, config.search.max_pulses) == ("1", 5)


def test_override_values_are_toml_or_bare_strings():
    parsed = parse_overrides(["a=1", "b=Fz", "c=[1, 2.5]", "d={C3 = 1}", "e=tcp://x:1", "f=a=b"])
    assert parsed == {"a": 1, "b": "Fz", "c": [1, 2.5], "d": {"C3": 1}, "e": "tcp://x:1", "f": "a=b"}


def test_lowering_the_maximum_alone_lowers_the_minimum():
    assert load_config(TERVO, {"search.max_pulses": 5}).search.min_pulses == 5


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_extends_a_preset_in_any_marked_encoding(tmp_path, encoding):
    path = tmp_path / "mön plan.toml"
    path.write_text(f'extends = "{TERVO}" # µV\n[tep]\nchannel = "Cz"\n', encoding=encoding, newline="\r\n")
    assert load_config(path) == load_config(TERVO, {"tep.channel": "Cz", "name": "mön plan"})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a = ", "not valid TOML"),
        (b"format = 2", "format 2"),
        (b"extends = 'p.toml'", "itself"),
    ],
)
def test_bad_files_are_named(tmp_path, content, message):
    (tmp_path / "p.toml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_config(tmp_path / "p.toml")


def test_a_misspelt_preset_gets_a_suggestion():
    assert PRESETS.is_dir()
    with pytest.raises(InputError, match="did you mean 'tep-map'"):
        load_config("tepmap")


@pytest.mark.parametrize(
    ("label", "name"),
    [
        ("Fc1.", "FC1"),
        ("C3..", "C3"),
        ("EEG Fp1", "Fp1"),
        ("FP1", "Fp1"),
        ("C3-A2", "C3"),
        ("T3", "T7"),
        ("Fcz.", "FCz"),
        ("Ch1", "Ch1"),
    ],
)
def test_label_spellings(label, name):
    assert (standard_name(label), kind_of(label)) == (name, "eeg")


def test_an_ambiguous_label_is_refused():
    with pytest.raises(InputError, match="ambiguous"):
        Stream.from_labels("s", 100, ["T3", "EEG T7"]).index("T7", "tep.channel")


def test_every_public_name_loads():
    assert [getattr(closedloop, name).__name__.rpartition(".")[2] for name in closedloop.__all__] == closedloop.__all__
