"""A mistake is told in a user's words: which file, which key, what was given, and what is expected."""

import re

import pytest
from click.testing import CliRunner

from closedloop import Config, InputError, analyse, load_config
from closedloop.analysis.settings import AnalysisSettings
from closedloop.cli import commands, main
from closedloop.core.expectations import Expected
from closedloop.core.validation import validate
from closedloop.protocol.outline import outline
from drivers.magstim import MagstimSettings
from drivers.magventure import MagVentureSettings
from drivers.mtms import MtmsSettings
from drivers.ttl import TtlSettings
from tests.processes import free_endpoint

PYDANTIC = re.compile(
    r"Field required|[Ss]hould (be|have|match)|Extra inputs|Value error|function-|another value|\[key\]"
)
GATES = """\
class Relaxed:
    window_s = 0.5

    def __init__(self, below_uv):
        self.limit = {1: "low"}[below_uv]

    def check(self, window):
        return True
"""


def refusal(*arguments):
    error = CliRunner().invoke(commands, arguments).exception
    assert isinstance(error, InputError), error
    return str(error)


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("safety.max_pulses=0", "must be a whole number of at least 1, not 0. For example: max_pulses = 1000. About"),
        ("timing.interval_s=5 s", 'not "5 s"; write the number alone'),
        ("blind=yes", 'blind must be true or false, not "yes"'),
        ("stages.1.kind=stimulaton", "stage 2: kind must be one of \"calibration\", .*; did you mean 'stimulation'"),
        ("stages.1.when=phase", "a list stands in square brackets"),
        ("stages.1.when=[phase]", "which a shell removes"),
        ("stages.1.grid={x = [1]}", 'stage 2: each key of grid must be one of "x_mm"'),
        ("stages.1.conditions=[{name = 'a'}, {}]", "stage 2, condition 2: name is missing"),
        ("stages.7.pulses=1", "that list has 2 entries"),
        ("phase.band_hz=[8]", r'phase.band_hz must be a list of 2 numbers or "auto", not \[8\]'),
        ("phase.band_hz=[8, 'a']", 'and cannot hold "a"'),
        ("phase.target_deg=[0, 'randm']", "entry 2 of phase.target_deg .*; did you mean 'random'"),
        ("tep.peak_s=[1]", r"tep.peak_s must be a list of 2 numbers, not \[1\]"),
        ("safety.patterns=[{offsets_s = [0, 0.003]}]", "max_count in entry 1 of safety.patterns is missing"),
        ("safety.foo=1", "the keys here are min_interval_s, max_pulses"),
        ("tep.blind=true", r"did you mean 'blind'\? It must stand above the first \[table\]"),
    ],
)
def test_a_wrong_setting_is_explained(assignment, message):
    assert re.search(message, refusal("check", "mu-phase", "--set", assignment))


def tables(model):
    yield model
    for field in model.model_fields.values():
        expected = Expected.of(field)
        yield from (table for each in (expected, *expected.parts) if each.fields for table in tables(each.kind))


def test_no_setting_answers_any_value_in_the_words_of_pydantic():
    roots = (Config, AnalysisSettings, MagstimSettings, MagVentureSettings, MtmsSettings, TtlSettings)
    told = 0
    for model in {table for root in roots for table in tables(root)}:
        for key in model.model_fields:
            for value in ("?", -1e9, [], [[]], [1, "?", 3], {"?": "?"}):
                try:
                    validate(model, {key: value})
                except InputError as error:
                    told += 1
                    assert not PYDANTIC.search(str(error)), error
    assert told > 1000


def test_the_file_that_holds_the_mistake_is_named(here):
    (here / "lab.toml").write_text('extends = "mu-phase"\n[safety]\nmax_pulses = 0\n')
    (here / "today.toml").write_text('extends = "lab.toml"\n[safety]\nmin_interval_s = 3\n')
    assert refusal("check", "today.toml").startswith("lab.toml: safety.max_pulses must be")
    assert refusal("check", "today.toml", "--set", "safety.max_pulses=-1").startswith("safety.max_pulses must be")
    (here / "flow.toml").write_text("tep = 3\n")
    with pytest.raises(InputError, match=r"^flow.toml: tep must be a table, not 3"):
        analyse("flow", "absent", config="flow.toml")


def test_a_driver_says_what_its_file_lacks(here, monkeypatch):
    monkeypatch.setattr("closedloop.service.children.stop_event", lambda: None)
    monkeypatch.setattr("drivers.server.serve", lambda kind, make, *rest, **options: make())
    (here / "rig.toml").write_text("recharge_s = 1\n")
    told = refusal("driver", "magstim", "rig.toml", "--endpoint", free_endpoint())
    assert told.startswith('rig.toml: port is missing, and must be a text that is not empty. For example: port = "')
    (here / "rig.toml").write_text("[limits]\nport = 'COM3'\n")
    assert "did you mean 'port'? It must stand above the first [table]" in refusal("driver", "magstim", "rig.toml")
    assert "the magstim driver (its FILE, or --set), port is missing" in refusal("driver", "magstim")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("gates.py:Relaxd", "{}", "gates.py has no class 'Relaxd'; did you mean 'Relaxed'"),
        ("gate.py:Relaxed", "{}", "there is no file .*gate.py; did you mean 'gates.py'"),
        ("my_gates:Relaxed", "{}", "no module my_gates is installed; a class in a file is named as my_gates.py:"),
        ("gates.py", "{}", "a class of your own is named as file.py:Class"),
        ("aims.py:Relaxed", "{}", 'line 2 of aims.py made an invalid Target: intensity must be a number, not "high"'),
        ("typo.py:Relaxed", "{}", "line 2 of typo.py is not valid Python"),
        ("needs.py:Relaxed", "{}", "line 1 of needs.py imports not_installed, which is not installed"),
        ("gates.py:Relaxed", "{Relaxed = {below = 1}}", "sets 'below', .*; did you mean 'below_uv'"),
        ("gates.py:Relaxed", "{Relaxd = {below_uv = 1}}", "needs a value for below_uv .* stand under 'Relaxd'"),
        ("gates.py:Relaxed", "{Relaxed = {below_uv = 2}}", "line 5 of gates.py looked up the key 2"),
    ],
)
def test_a_class_that_cannot_be_made_is_explained(here, name, options, message):
    (here / "aims.py").write_text("import closedloop\nclosedloop.Target(intensity='high')")
    for file, text in {"gates.py": GATES, "typo.py": "\nclass Relaxed(:", "needs.py": "import not_installed"}.items():
        (here / file).write_text(text)
    told = refusal("check", "mu-phase", "--set", f"stages.1.when=['{name}']", "--set", f"plugins.options={options}")
    assert re.search(message, told)
    assert "Error" not in told


def test_options_under_a_misspelt_name_are_not_dropped_in_silence(here):
    (here / "gates.py").write_text(GATES.replace("self, below_uv", "self, below_uv=1"))
    arguments = ["check", "mu-phase", "--set", "stages.1.when=['gates.py:Relaxed']", "--set"]
    slip, right = (
        CliRunner().invoke(commands, [*arguments, f"plugins.options.{name}.below_uv=1"])
        for name in ("Relaxd", "Relaxed")
    )
    assert re.search(r"warning: \[plugins.options.Relaxd\] has no effect.*did you mean 'Relaxed'", slip.output)
    assert (right.exit_code, "warning" in right.output) == (0, False)


def test_a_navigators_class_is_explained_in_the_same_way(here):
    (here / "link.py").write_text("from closedloop import Navigator\nclass Link(Navigator):\n    1 / 0\n")
    assert "line 3 of link.py raised ZeroDivisionError" in refusal(
        "check", "sici", "--set", "navigator.kind=link.py:Link"
    )


def test_the_operating_system_is_quoted_without_its_number(here, monkeypatch, capsys):
    (here / "file").touch()
    monkeypatch.setattr("sys.argv", ["closedloop", "keys", "file/keys"])
    monkeypatch.setattr("logging.Logger.addHandler", lambda *_: None)
    monkeypatch.setattr("logging.Logger.setLevel", lambda *_: None)
    with pytest.raises(SystemExit):
        main()
    assert re.fullmatch(r"error: cannot use file.keys.*: [^\[]+\n", capsys.readouterr().err)


def test_check_counts_the_sweep_with_which_a_search_by_hand_opens():
    """Five poses of two pulses take the place of an opening of four."""
    fewest = [
        outline(load_config("tep-orientation", {"coil.steering": steering})).stages[-1].fewest_pulses
        for steering in ("device", "hand")
    ]
    assert fewest == [12, 18]
