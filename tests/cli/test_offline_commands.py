import json
from pathlib import Path

import numpy as np
import pytest

from tests.running import brakebci

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two drives of one simulated driver and a model of the first, all made by the commands."""
    folder = tmp_path_factory.mktemp("study")
    for words in (
        "simulate first.edf --minutes 10 --seed 1 --driver 9",
        "simulate second.fif --minutes 3 --seed 2 --driver 9",
        "calibrate first.edf --out m.onnx --emg emg --gas gas --pedal brake --false-alarms 60 --quorum 2/3",
    ):
        done = brakebci(*words.split(), cwd=folder)
        assert done.returncode == 0, done.stderr
    assert "caught before the pedal" in done.stdout
    assert "With EEG alone" in done.stdout
    (folder / "cut.onnx").write_bytes((folder / "m.onnx").read_bytes()[:5000])
    (folder / "notes.csv").write_text("precious")
    return folder


def test_detect_prints_paired_events_and_writes_every_decision(folder):
    (folder / "scores.csv").write_text("t,score\n0,1\n")
    done = brakebci("detect", "second.fif", "--model", "m.onnx", "--scores", "scores.csv", cwd=folder)
    events = [json.loads(line) for line in done.stdout.splitlines()]
    table = np.genfromtxt(folder / "scores.csv", delimiter=",", names=True)

    assert len(events) >= 6
    assert [event["active"] for event in events] == [True, False] * (len(events) // 2)
    np.testing.assert_allclose(table["t"], np.arange(7500) * 0.024)
    assert np.isnan(table["score"][:80]).all()
    assert np.isfinite(table["score"][90:]).all()
    assert all(table["score"][table["t"] == event["t"]] == event["score"] for event in events)


def test_detect_votes_on_trials(tmp_path):
    drive, model = tmp_path / "drive.fif", ROOT / "models" / "neuroscan.onnx"
    assert brakebci("simulate", drive, "--minutes", "4", "--montage", "neuroscan").returncode == 0

    def votes(span):
        done = brakebci("detect", drive, "--model", model, "--trials", "brake_light", "--trial-span", span)
        return [json.loads(line) for line in done.stdout.splitlines()]

    after, before = votes("0.75,0.9"), votes("-1,-0.85")
    assert len(after) == len(before) >= 6
    assert all(trial["n_cells"] in (5, 7) for trial in after)
    assert sum(trial["braking"] for trial in after) >= 3
    assert not any(trial["braking"] for trial in before)


def test_calibrate_gives_its_expectations_as_json(folder):
    done = brakebci(
        "calibrate", "first.edf", "--out", "lda.onnx", "--method", "lda", "--channels", "p7,p8", "--json", cwd=folder
    )
    result = json.loads(done.stdout)
    assert result["channels"] == ["P7", "P8"]
    assert result["expected"]["caught_share"]["high"] > result["expected"]["caught_share"]["value"]
    assert all(warning in done.stderr for warning in result["warnings"])


def test_simulate_adds_to_a_real_recording(shared_data, tmp_path):
    assert (
        brakebci("simulate", tmp_path / "x.fif", "--background", shared_data / "cue-task" / "S001R01.edf").returncode
        == 0
    )
    summary = json.loads(brakebci("inspect", tmp_path / "x.fif", "--json").stdout)
    assert (summary["sfreq"], len(summary["channels"])) == (160, 68)
    assert summary["events"]["brake_light"] >= 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("detect nowhere.edf --model m.onnx", "nowhere.edf"),
        ("detect second.fif --model nowhere.onnx", "Cannot read the model"),
        ("detect second.fif --model cut.onnx", "damaged"),
        ("detect second.fif --model first.edf", "no brakebci model"),
        ("detect second.fif --model NEUROSCAN", "channels are missing"),
        ("detect second.fif --model m.onnx --scores notes.csv", "--force"),
        ("detect second.fif --model m.onnx --trials brake_light --trial-span 2", "two rising times"),
        ("calibrate first.edf --out new.onnx --stimulus T1", "No marker is labelled 'T1'"),
        ("calibrate second.fif --out new.onnx", "Too few events"),
        ("calibrate first.edf --out m.onnx", "--force"),
        ("calibrate first.edf --out first.edf --force", "one of the recordings"),
        ("calibrate first.edf --out nowhere/m.onnx", "does not exist"),
        ("calibrate first.edf --out new.onnx --quorum 4/3", "like 2/3"),
        ("simulate first.edf", "--force"),
        ("simulate new.fif --montage cyto", "Did you mean 'cyton'"),
        ("simulate new.fif --minutes 1e9", "24"),
        ("demo --montage cyto", "Did you mean 'cyton'"),
    ],
)
def test_bad_input_gets_one_message_and_changes_no_file(folder, words, message):
    before = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    done = brakebci(
        *(ROOT / "models" / "neuroscan.onnx" if word == "NEUROSCAN" else word for word in words.split()), cwd=folder
    )
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1), done.stderr
    assert message in done.stderr
    assert {path: path.stat().st_mtime_ns for path in folder.iterdir()} == before
