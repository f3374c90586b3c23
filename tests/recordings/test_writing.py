import dataclasses
import errno

import mne
import numpy as np
import pytest

from brakebci.errors import InputError
from brakebci.recordings import check_writable, read_recording, write_recording
from brakebci.signals import Channel, Layout, Marker, Recording

CHANNELS = (
    Channel("Cz"),
    Channel("leg", "emg"),
    Channel("M1", "misc"),
    Channel("left foot", "misc", is_voltage=False),
    Channel("port", "stim", is_voltage=False),
)


@pytest.fixture
def make_drive(eeg_uv):
    def make(sfreq_hz=200.0):
        codes = np.zeros(1000)
        codes[300:305] = 200
        samples = np.column_stack([eeg_uv, np.linspace(0, 1, 1000), codes])[:997].astype(np.float32)
        labels = {0: "start", 100: "Bremse: früh, stark", 300: "200", 996: "end"}
        markers = tuple(Marker(index / sfreq_hz, label) for index, label in labels.items())
        return Recording("drive", Layout(CHANNELS, sfreq_hz), samples, markers, (501,))

    return make


@pytest.mark.parametrize("name", ["a.fif", "a.1.FIF.gz", "a.edf", "a.BDF"])
@pytest.mark.parametrize("sfreq_hz", [200.0, 499.83])
def test_everything_survives_a_round_trip(tmp_path, make_drive, name, sfreq_hz, warned, capfd):
    drive = make_drive(sfreq_hz)
    write_recording(drive, tmp_path / name)
    loaded = read_recording(tmp_path / name)
    assert (loaded.layout.channels, loaded.breaks) == (CHANNELS, (501,))
    assert loaded.layout.sfreq_hz == pytest.approx(sfreq_hz, rel=1e-6)
    np.testing.assert_allclose(loaded.samples[:, :3], drive.samples[:, :3], atol=2e-3)
    np.testing.assert_allclose(loaded.samples[:, 3:], drive.samples[:, 3:], atol=1e-5)
    assert [m.label for m in loaded.markers] == [m.label for m in drive.markers]
    assert [m.time_s for m in loaded.markers] == pytest.approx([m.time_s for m in drive.markers], abs=1e-5)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert (warned(), capfd.readouterr().out) == ([], "")


@pytest.mark.parametrize("name", ["a.fif", "a.edf", "a.bdf"])
def test_mne_reads_what_is_written(tmp_path, make_drive, name):
    drive = make_drive()
    write_recording(drive, tmp_path / name)
    values = mne.io.read_raw(tmp_path / name, verbose="error").get_data()[:, :997].T
    np.testing.assert_allclose(values * [1e6, 1e6, 1e6, 1, 1], drive.samples, atol=2e-3)


def test_an_existing_file_is_kept_unless_overwriting_succeeds(tmp_path, make_drive, monkeypatch):
    def fill_the_disk(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "a.edf"
    path.write_text("precious")
    with pytest.raises(InputError, match="--force"):
        write_recording(make_drive(), path)
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", fill_the_disk)
        with pytest.raises(InputError, match="No space"):
            write_recording(make_drive(), path, overwrite=True)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "precious")
    write_recording(make_drive(), path, overwrite=True)
    assert len(read_recording(path).samples) == 997


@pytest.mark.parametrize(
    ("name", "cause"), [("a.csv", "End its name"), ("no/a.fif", "not exist"), (".", "is a folder")]
)
def test_a_bad_path_is_found_before_the_work(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        check_writable(tmp_path / name, overwrite=True)


def test_what_edf_cannot_hold_is_refused(tmp_path, make_drive):
    drive = make_drive()
    renamed = dataclasses.replace(drive, layout=Layout((Channel("a name that is too long"), *CHANNELS[1:]), 200.0))
    with pytest.raises(InputError, match="too long"):
        write_recording(renamed, tmp_path / "a.edf")
    drive.samples[5, 0] = np.nan
    with pytest.raises(InputError, match="NaN"):
        write_recording(drive, tmp_path / "a.edf")


def test_coarse_steps_are_reported(tmp_path, make_drive, warned):
    drive = make_drive()
    drive.samples[5, 0] = -187500
    write_recording(drive, tmp_path / "a.edf")
    assert "stores Cz in steps" in warned()[0]
