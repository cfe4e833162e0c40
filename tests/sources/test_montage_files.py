"""The position files of caps and digitisers, as montages."""

import importlib
from pathlib import Path

import mne
import pytest

from closedloop import InputError
from closedloop.core.channels import Stream
from closedloop.sources.labelling import with_montage

NAMES = ["Fp1", "Cz", "O2"]
ROWS = list(enumerate(NAMES, 1))
MNE_CAPS = Path(mne.__file__).parent / "channels/data/montages"


def lines(pattern, rows=ROWS):
    return "".join(pattern.format(number, name) + "\n" for number, name in rows)


FILES = {
    "a.locs": lines("{0}\t-18\t .511\t  \t{1}.."),
    "a.LOC": lines("{0} 0 0.5 {1}", enumerate(["Nz", "LPA", "RPA", *NAMES], 1)),
    "a.xyz": lines("{0}\t1e-3\t2\t-3.5\t{1}"),
    "a.ced": "Number\tlabels\ttheta\tradius\tX\ttype\t\n" + lines("{0}\t{1}\t-18\t0.5\t0.9\t\t"),
    "a.sfp": "FidNz 0 9 -2\nFidT9 -6 0 -3\nFidT10 6 0 -3\n" + lines("{1} 1.5 2 3") + "headshape 1 2 3\n" * 2,
    "a.csd": "// Label Theta Phi\n" + lines("{1} 1 2 1 0.1 0.2 0.3 0"),
    "a.elp": "6\nFID Nz 1 2 3\n" + lines("EEG\t{1}\t-92.0\t{0}.5\t85") + "FID LPA 1 2 3\nFID RPA 1 2 3\n",
    "besa.elp": lines("{1} -92 72"),
    "polhemus.elp": "3 2\n%N Name\n%F 0.1 0 0\n" + lines("%S 400\n%N {1}\n0.1 0.2 0.3"),
    "a.hpts": "cardinal 1 0 0 0\n" + lines("eeg {1} 1 2 3"),
    "a.elc": "UnitPosition mm\nPositions\n" + "1 2 3\n" * 6 + "Labels\nLPA\nRPA\nNz\n" + lines("{1}"),
    "new.elc": "Positions\n" + lines("{1} :\t1.5\t2\t3") + "Labels\nFp1\tCz\tO2\nNumberHeadShapePoints=\t1\n",
    "a.bvef": '<?xml version="1.0" encoding="UTF-8"?><Electrodes><Electrode><Name>GND</Name></Electrode>'
    + lines("<Electrode><Name>{1}</Name><Number>{0}</Number></Electrode>", ROWS[::-1])
    + "</Electrodes>",
    "a.txt": lines("{1}") + "GND\nREF\n",
}


def named(labels, montage):
    return with_montage(Stream.from_labels("amp", 500, labels), str(montage))


def numbered(count):
    return [f"Ch{number}" for number in range(1, count + 1)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", FILES)
def test_a_file_of_positions_names_the_electrodes_and_no_other_channel(tmp_path, name, encoding):
    (tmp_path / name).write_text(FILES[name], encoding, newline="\r\n")
    extra = ["EXG1", "EXG2", "Status"]
    assert named(numbered(3) + extra, tmp_path / name).channels == (*NAMES, *extra)


@pytest.mark.parametrize("name", ["biosemi32.txt", "easycap-M1.txt", "brainproducts-RNP-BA-128.txt"])
def test_the_caps_of_mne_are_named_as_mne_names_them(name):
    names = mne.channels.make_standard_montage(Path(name).stem).ch_names
    for extra in (["Status"], ["EXG1", "EXG2", "Status"]):
        assert named(numbered(len(names)) + extra, MNE_CAPS / name).channels == (*names, *extra)


def test_real_files_of_eeglab_and_captrak(data):
    locs, bvct = data / "formats/montages/test_chans.locs", data / "formats/montages/captrak_coords.bvct"
    assert list(named(numbered(32), locs).channels) == mne.channels.read_custom_montage(locs).ch_names
    importlib.import_module("defusedxml.ElementTree")  # MNE 1.13 forgets to
    names = named(numbered(64), bvct).channels
    assert {*names} == {*mne.channels.read_dig_captrak(bvct).ch_names} - {"GND", "REF"}
    assert (names[:5], names[31:33]) == (("Fp1", "Fp2", "F7", "F3", "Fz"), ("PO10", "AF7"))  # as the cap is wired


@pytest.mark.parametrize("pattern", ["{1}", "{0},{1}"])
def test_a_name_too_many_does_not_make_the_trigger_an_electrode(tmp_path, pattern):
    (tmp_path / "cap.txt").write_text(lines(pattern))
    with pytest.raises(InputError, match="the trigger 'Status' the electrode 'O2'"):
        named(["Ch1", "Ch2", "Status"], tmp_path / "cap.txt")
