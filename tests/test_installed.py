"""The product as users get it: built, installed outside the checkout, and run without the extras."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

from brakebci.cli.demo import DRIVE_S, GAP_S
from brakebci.engine.model import load_model
from brakebci.evaluation.evaluate import evaluate
from brakebci.simulation import simulate_drive

ROOT = Path(__file__).parents[1]


def test_the_demo_runs_from_the_wheel_without_the_training_libraries(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
        capture_output=True,
    )
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    for name in ("torch", "onnx", "sklearn", "matplotlib"):
        (site / f"{name}.py").write_text("raise ImportError('not installed')")
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}, "capture_output": True, "text": True}
    assert (
        str(site)
        in subprocess.run([sys.executable, "-c", "import brakebci; print(brakebci.__file__)"], **options).stdout
    )

    done = subprocess.run(
        [sys.executable, "-m", "brakebci", "demo", "--json", "--seed", "0", "--speed", "3"], **options
    )
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    drive = simulate_drive(DRIVE_S, seed=0, montage="neuroscan", gap_s=GAP_S)
    offline = evaluate(load_model(ROOT / "models" / "neuroscan.onnx"), [drive]).total
    assert (result["events"], result["hits"], result["before_pedal"]) == (
        offline.events,
        offline.caught_within_1500ms,
        offline.caught,
    )
    assert result["hits"] > 0
    assert result["false_alarms"] >= offline.false_alarms
    assert "trained on simulation" in done.stderr
