"""Configs, montages, event tables and connectomes, as editors and spreadsheets save them."""

import os
import re

import numpy as np
import pytest

import closedloop
from closedloop import InputError
from closedloop.analysis.inputs.atlas import Atlas, read_atlas
from closedloop.analysis.inputs.connectome import read_connectome
from closedloop.analysis.inputs.events import read_events
from closedloop.analysis.run import Run
from closedloop.analysis.settings import AnalysisSettings, RegionSettings
from closedloop.core.channels import Stream
from closedloop.sources.labelling import with_montage
from closedloop.sources.recording import Recording
from tests.processes import cli

NUMBERED = Stream.from_labels("amp", 500, ["Trigger", "Ch1", "Ch2", "Ch3", "Ch4"])


def protocol(path):
    return closedloop.load_config(path).model_dump()


def montage(path):
    return with_montage(NUMBERED, str(path))


def events(path):
    found = read_events(path, Recording(NUMBERED, 50_000, None), Run(AnalysisSettings()))
    return found.onsets_s.tolist(), {name: values.tolist() for name, values in found.columns.items() if name}


def connectome(path):
    return read_connectome(Atlas(["a", "é", "c"]), Run(AnalysisSettings(connectome={"file": str(path)}))).tolist()


def atlas(path):
    found = read_atlas(RegionSettings(atlas=str(path)))
    return found.labels, found.centroids_mm.tolist()


CLEAN = {
    "protocol": (
        protocol,
        'extends = "mu-phase" # µV\nname = "Prüfung"\n[phase]\nband_hz = [8.5, 12.5]\n[timing]\njitter_s = 0.25',
    ),
    "montage": (montage, "number,name\n2,C3\n1,Fp1\n3,EMG FDI\n4,T3"),
    "names": (montage, "Fp1\nC3\nEMG FDI\nT3"),
    "events": (events, "onset,condition,response\n1.5,früh,120.25\n12.345,spät,80\n20,früh,n/a"),
    "onsets": (events, "onset\n1.5\n12.345\n20.25"),
    "connectome": (connectome, "0,1.5,0.25\n2.5,0,1200\n0.25,3,0"),
    "labelled": (connectome, ",c,a,é\nc,0,0.25,3\na,0.25,0,1.5\né,1200,2.5,0"),
    "atlas": (atlas, "name,x,y,z\nprécentral,-39.6,-5.7,50.9\nSMA,8.6,0.2,61.9"),
}


def european(text):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";"))


SAVES = {
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-le"),
    "code page": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "semicolons": lambda text: text.replace(",", ";").encode(),
    "decimal commas": lambda text: european(text).encode(),
    "title": lambda text: f"Study 12 of 2026\n{text}".encode(),
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n\n") + "\n,,\n").encode(),
    "all at once": lambda text: f"Étude 12;;\n;;\n{european(text)}\n;;\n".replace("\n", "\r\n").encode("cp1252"),
}


@pytest.mark.parametrize("save", SAVES)
@pytest.mark.parametrize("kind", CLEAN)
def test_it_gives_what_the_clean_file_gives(tmp_path, kind, save):
    read, text = CLEAN[kind]
    (tmp_path / "clean.txt").write_text(text, "utf-8")
    (tmp_path / "mön fichier.txt").write_bytes(SAVES[save](text))
    np.testing.assert_equal(read(tmp_path / "mön fichier.txt"), read(tmp_path / "clean.txt"))


@pytest.mark.parametrize(
    "text",
    [
        'onset,response,\n[s],µV,\n1.5,"1,200.25",\n2,80,',
        "onset;response\n1,5;1 200,25\n2;80",
        "onset;response\n1,5;1.200,25\n2;80",
    ],
)
def test_units_and_thousands_are_passed_over(tmp_path, text):
    (tmp_path / "events.csv").write_text(text, "utf-8")
    assert events(tmp_path / "events.csv") == ([1.5, 2], {"onset": [1.5, 2], "response": [1200.25, 80]})


@pytest.mark.parametrize("header", ["", "channel,name\n"])
def test_a_montages_first_row_counts_though_it_names_no_electrode(tmp_path, header):
    (tmp_path / "cap.csv").write_text(f"{header}Ch1,EMG FDI\nCh2,C3\nCh3,Cz\nCh4,C4")
    assert montage(tmp_path / "cap.csv").channels == ("Trigger", "EMG FDI", "C3", "Cz", "C4")


def test_a_protocol_that_was_copied_with_its_code_fence_is_read(tmp_path):
    (tmp_path / "p.toml").write_text(CLEAN["protocol"][1], "utf-8")
    clean = protocol(tmp_path / "p.toml")
    (tmp_path / "p.toml").write_text(f"```toml\n{CLEAN['protocol'][1]}\n```\n", "utf-8")
    assert protocol(tmp_path / "p.toml") == clean


def test_the_clean_files_say_what_they_seem_to(tmp_path):
    found = {}
    for kind, (read, text) in CLEAN.items():
        (tmp_path / kind).write_text(text, "utf-8")
        found[kind] = read(tmp_path / kind)
    assert found["montage"] == found["names"]
    assert found["montage"].channels == ("Trigger", "Fp1", "C3", "EMG FDI", "T3")
    assert found["montage"].kinds == ("trigger", "eeg", "eeg", "emg", "eeg")
    assert found["connectome"] == found["labelled"] == [[0, 1.5, 0.25], [2.5, 0, 1200], [0.25, 3, 0]]
    assert (found["events"][0], found["events"][1]["condition"]) == ([1.5, 12.345, 20], ["früh", "spät", "früh"])
    assert found["atlas"] == (["précentral", "SMA"], [[-39.6, -5.7, 50.9], [8.6, 0.2, 61.9]])


@pytest.mark.parametrize(
    ("read", "content", "said"),
    [
        (protocol, 'extends = "mu-phase"\n[safety]\nmax_pulses = 1,000', "thousands separator"),
        (protocol, 'extends = "mu-phase"\n[phase]\nband_hz = [8,5, 12,5]', "the decimal sign is a point"),
        (protocol, 'extends "mu-phase"\n', "line 1"),
        (protocol, 'extends = "mu-phase"\n[eeg]\nmontage = "C:\\Users\\cap.csv"', "single quotes"),
        (protocol, "#" * 2 * 10**6, "the limit"),
        (events, "onset,response\n1,5,120\n12,25,80", "both separator and decimal sign"),
        (events, "1,5\n12,25\n", "two columns, or one with a decimal comma"),
        (events, "onset\tcode\n1,500\t1\n12,250\t1", "thousands separator"),
        (events, "onset;code\n1,5;1\n12.25;1", "mixes decimal commas"),
        (events, "onset\n1500\n12250", "must be in seconds"),
        (events, "when,what\n1.5,a", "no column onset"),
        (events, "onset,code\n1.5,1\nsoon,2", "'soon' is not a number"),
        (events, "onset,code\n#DIV/0!,1\n2.5,2", "'#DIV/0!' is not a number"),
        (events, "PK\x03\x04", "spreadsheet"),
        (connectome, "0;1\n1;0", "wrong size"),
        (connectome, "0,1,2\n1,0\n2,3,0", "row 2 has 2 values"),
        (connectome, "0,1,2\n1,0,\n2,3,0", "NaN"),
        (connectome, "a,b,c\n0,1,2\n1,0,3\n2,3,0", "no region 'é'"),
        (montage, "Fp1\nC3\nCz", "3 names for 4"),
        (montage, "1,Fp1\n2,FP1", "'Fp1' twice"),
        (montage, "9,Fp1", "channel 9"),
        (montage, "E1,Fp1", "renames 'E1'"),
        (atlas, "a,0.01,0.02,0.05\nb,0.03,0.01,0.06", "millimetres"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_what_is_ambiguous_or_wrong_is_named(tmp_path, read, content, said):
    (tmp_path / "file.txt").write_text(content, "utf-8")
    with pytest.raises(InputError, match=said):
        read(tmp_path / "file.txt")


@pytest.mark.slow
def test_a_montage_is_found_beside_its_protocol_and_a_narrow_console_breaks_nothing(tmp_path):
    folder = tmp_path / "mes études"
    folder.mkdir()
    (folder / "cap.csv").write_text(CLEAN["names"][1])
    (folder / "plan.toml").write_text('extends = "tep-orientation-tervo"\n[eeg]\nmontage = "cap.csv"')
    assert closedloop.load_config(folder / "plan.toml").eeg.montage == str(folder / "cap.csv")
    arguments = ["simulate", folder / "plan.toml", "--set=search.max_pulses=2", "--out", folder / "séance 1"]
    done = cli(*arguments, env=os.environ | {"PYTHONIOENCODING": "iso8859_5"}, errors="replace")
    assert (done.returncode, closedloop.load_session(folder / "séance 1").summary.accepted) == (0, 2)


@pytest.mark.parametrize(
    ("read", "text", "wanted"),
    [
        (montage, "name,number\nFp1,3\nFp2,1\nC3,2\nCz,4", ("Fp2", "C3", "Fp1", "Cz")),
        (montage, "4 channel cap\n1 Fp1\n2 Fp2\n3 C3\n4 Cz", ("Fp1", "Fp2", "C3", "Cz")),
        (montage, "Label\nM1\nEMG FDI\nC3\nCz", ("M1", "EMG FDI", "C3", "Cz")),
        (montage, "Fp1,Fp2,C3,Cz", ("Fp1", "Fp2", "C3", "Cz")),
        (
            montage,
            "Fp1 -29.4 83.9 -7.0\nFp2 29.9 84.9 -7.1\nC3 -65.4 -11.6 64.4\nCz 0.4 -9.2 100.2",
            ("Fp1", "Fp2", "C3", "Cz"),
        ),
        (events, "Pulses of day 1\nonset type\n1,5 a\n3 a", [1.5, 3]),
        (events, "Subject;12\nOnset (ms);type\n1500;a\n3000;a\n3000;a", [1.5, 3]),
        (events, "onset (samples)\n750\n1500", [1.5, 3]),
        (connectome, "0,1,2\n0,1,2\n3,0,4\n5,6,0", [[0, 1, 2], [3, 0, 4], [5, 6, 0]]),
        (connectome, '"a","é","c"\n"a",,1,2\n"é",3,,4\n"c",5,6,0', [[0, 1, 2], [3, 0, 4], [5, 6, 0]]),
        (protocol, 'extends = "mu-phase"\n[phase]\nweights = { C3 = 1,0, FC1 = -0,25 }', {"C3": 1, "FC1": -0.25}),
    ],
)
def test_other_layouts_are_understood(tmp_path, read, text, wanted):
    (tmp_path / "file.txt").write_text(text, "utf-8")
    part = {
        montage: lambda own: own.channels[1:],
        events: lambda own: own[0],
        protocol: lambda own: own["phase"]["weights"],
    }
    assert part.get(read, list)(read(tmp_path / "file.txt")) == wanted
