from pathlib import Path

import pytest

from brakebci.engine.model import load_model
from brakebci.evaluation.evaluate import evaluate
from brakebci.simulation import MONTAGES, simulate_drive
from tools.benchmark_engine import flops
from tools.build_starter_models import EMG_BY_MONTAGE, build

MODELS = Path(__file__).parents[1] / "models"


@pytest.mark.parametrize("montage", EMG_BY_MONTAGE)
def test_a_starter_model_beats_chance_on_drivers_it_never_saw(montage):
    model = load_model(MODELS / f"{montage}.onnx")
    assert model.settings.training.starter
    assert model.settings.inputs.channels == MONTAGES[montage].channels
    drives = (simulate_drive(150, seed=seed, montage=montage, sfreq_hz=250, gap_s=(6, 11)) for seed in range(4))
    result = evaluate(model, drives)
    assert result.better_than_chance
    assert result.total.false_alarms_per_hour.low < model.settings.training.false_alarms_per_hour


@pytest.mark.parametrize("montage", EMG_BY_MONTAGE)
def test_streaming_costs_no_more_of_the_flops_than_in_the_paper(montage):
    _, (streaming, afresh) = flops(MODELS / f"{montage}.onnx", MONTAGES[montage].sfreq_hz)
    assert 0.01 < streaming / afresh <= 0.1116


def test_the_script_rebuilds_a_model(tmp_path):
    build("cyton", 2, tmp_path)
    built, shipped = (load_model(folder / "cyton.onnx").settings for folder in (tmp_path, MODELS))
    assert (built.inputs.channels, built.inputs.band, built.quorum) == (
        shipped.inputs.channels,
        shipped.inputs.band,
        shipped.quorum,
    )
    assert built.training.starter
