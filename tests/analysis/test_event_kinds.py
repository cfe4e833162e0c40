"""Which events are pulses."""

import mne
import numpy as np
import pytest

from closedloop import InputError
from tests.pulsed import PULSES_S, eeg, load, raw_of, with_artefacts

HEADINGS = ["event_type", "Trial Type", "EventCode", "value", "Ereignis", "condition"]


def table(folder, header, **kinds):
    rows = sorted((at, kind) for kind, onsets_s in kinds.items() for at in onsets_s)
    (folder / "events.csv").write_text("\n".join([f"onset,{header}", *(f"{at:.4f},{kind}" for at, kind in rows)]))
    return str(folder / "events.csv")


@pytest.mark.parametrize("heading", HEADINGS)
@pytest.mark.parametrize(("pulse", "other"), [("single", "button"), ("7", "8")])
def test_the_setting_is_obeyed_whatever_the_column_is_called(tmp_path, heading, pulse, other):
    files = table(tmp_path, heading, **{pulse: PULSES_S, other: PULSES_S + 1.2})
    assert load(raw_of(eeg(pulses_s=[])), files=files, marker=pulse)[1] == pytest.approx(PULSES_S)
    with pytest.raises(InputError, match=rf"has no 'zap', but .*'{pulse}' \(12\)"):
        load(raw_of(eeg()), files=files, marker="zap")


@pytest.mark.parametrize("heading", HEADINGS)
def test_rows_that_differ_are_told_apart_by_their_artefacts_or_else_listed(tmp_path, heading):
    files = table(tmp_path, heading, single=PULSES_S, button=PULSES_S + 1.2)
    _, times_s, said = load(raw_of(eeg()), files=files)
    assert (times_s, "'single' (12)" in said) == (pytest.approx(PULSES_S), True)
    with pytest.raises(InputError, match=r"events.marker .* 'button' \(12\), 'single' \(12\)"):
        load(raw_of(eeg(pulses_s=[])), files=files)


@pytest.mark.parametrize(
    ("header", "pulse", "other"),
    [
        ("type,value", "Markers,tms_pulse", "Markers,button_press"),
        ("trial_type,value", "n/a,TMS", "n/a,no_TMS"),
        ("type,value", "TMS,tms_pulse", "TMS,tms_recharge"),
        ("type,value", "TMS,tms", "TMS,beep"),
        ("hand,what", "left,TMS", "right,tone"),
    ],
)
def test_the_column_that_names_the_pulses_is_found(tmp_path, header, pulse, other):
    files = table(tmp_path, header, **{pulse: PULSES_S, other: PULSES_S + 1.2})
    assert load(raw_of(eeg(pulses_s=[])), files=files)[1] == pytest.approx(PULSES_S)


def test_a_table_in_another_language_is_asked_about_too(tmp_path):
    files = table(tmp_path, "Ereignis", Reiz=PULSES_S, Taste=PULSES_S + 1.2)
    assert load(raw_of(eeg()), files=files)[1] == pytest.approx(PULSES_S)
    with pytest.raises(InputError, match=r"'Reiz' \(12\), 'Taste' \(12\)"):
        load(raw_of(eeg(pulses_s=[])), files=files)


def test_a_row_that_is_spelt_nearly_like_the_setting_is_named(tmp_path):
    files = table(tmp_path, "kind", single=PULSES_S[2:], **{"Single": PULSES_S[:1], "single.": PULSES_S[1:2]})
    assert "left out: 'Single' (1), 'single.' (1)" in load(raw_of(eeg(pulses_s=[])), files=files, marker="single")[2]


def test_conditions_are_all_pulses(tmp_path):
    files = table(tmp_path, "condition", left=PULSES_S[::2], right=PULSES_S[1::2])
    assert load(raw_of(eeg(pulses_s=[])), files=files)[1:] == (pytest.approx(PULSES_S), "")


def test_the_codes_of_an_mne_events_file_are_kinds(tmp_path):
    rows = sorted([(round(1000 * at), 0, 4) for at in PULSES_S] + [(round(1000 * at) + 900, 0, 9) for at in PULSES_S])
    mne.write_events(tmp_path / "a-eve.txt", np.array(rows))
    for settings in ({"marker": "4"}, {}):
        assert load(raw_of(eeg()), files=str(tmp_path / "a-eve.txt"), **settings)[1] == pytest.approx(PULSES_S)


def test_markers_of_two_kinds_with_nothing_to_choose_by_are_listed_however_far_apart():
    with pytest.raises(InputError, match=r"events.marker .* 'R1' \(12\), 'S1' \(12\)"):
        load(raw_of(eeg(pulses_s=[]), S1=PULSES_S, R1=PULSES_S + 1.2))


def test_of_several_kinds_near_the_artefacts_the_nearest_is_the_pulse():
    data = with_artefacts(eeg(), 1000, PULSES_S + 0.6, 400)
    person, times_s, _ = load(raw_of(data, A=PULSES_S - 0.1, B=PULSES_S, C=PULSES_S + 0.01, D=PULSES_S + 0.6))
    assert (times_s, set(person.columns["marker"])) == (pytest.approx(PULSES_S), {"B"})


def test_the_setting_chooses_among_epochs():
    raw = raw_of(eeg(), single=PULSES_S, button=PULSES_S + 1.2)
    epochs = mne.Epochs(raw, tmin=-0.2, tmax=0.2, baseline=None, preload=True, verbose="error")
    assert load(epochs, marker="single")[1] == pytest.approx(PULSES_S)
    _, times_s, said = load(epochs)
    assert (times_s, "'single' (12)" in said) == (pytest.approx(PULSES_S), True)
