"""TOO (Xu et al. 2020): a fully convolutional network with one cell per window, on a whitened matched filter."""

import numpy as np
import torch

from brakebci.engine.quorum import quorum_scores
from brakebci.engine.settings import Band, QuorumSettings
from brakebci.evaluation.curves import mean_caught
from brakebci.progress import track
from brakebci.signals import BoolArray, Float32Array, Float64Array, IntArray
from brakebci.training.frames import Fold, Frames
from brakebci.training.graph import Graph
from brakebci.training.learned_layers import EegLayers, LegLayers, cells_of, evidence_of, train
from brakebci.training.matched_filter import bank_delays, fit_matched_filter
from brakebci.training.methods import Fit, Method

QUORUM = QuorumSettings(k=2, n=3)
FORMS = FILTER, LEARNED, NETWORKS = ("matched filter", "with learned layers", "with learned layers and networks")
_JUDGED_RATES_PER_HOUR = np.geomspace(5, 200, 24)
# A fuller form is dropped only if it catches this much less, which is about one event in a calibration.
_TOLERANCE = 0.005
_LAST_DELAY_RANGE_S = (0.6, 0.95)


def _fit(frames: Frames, seed: int) -> Fit:
    torch.manual_seed(seed)
    torch.set_num_threads(1)  # The tensors are small, and the result should not depend on the machine's cores.
    folds = frames.folds()
    delays, log_prior = _delays(frames)
    rows = np.concatenate([_held_out_rows(frames, fold, delays) for fold in track(folds, "Fitting matched filters")])

    def eeg_layers(form: str, fitted: BoolArray) -> EegLayers:
        layers = EegLayers(rows, log_prior, frames.network if form == NETWORKS else None, fitted)
        if form != FILTER:
            train(layers, frames, fitted, QUORUM.k - 1)
        return layers

    evidence = {
        form: torch.cat([evidence_of(eeg_layers(form, fold.fitted), fold.held_out) for fold in folds])
        for form in track(FORMS, "Training layers")
    }
    ablation = {form: _merit(frames, cells_of(values).numpy()) for form, values in evidence.items()}
    kept = next(form for form in reversed(FORMS) if ablation[form] >= max(ablation.values()) - _TOLERANCE)

    graph, n_network = Graph(), frames.network.shape[1]
    matched_filter = fit_matched_filter(frames, frames.ready, delays)
    eeg, network = graph.input("eeg", frames.eeg.shape[1]), graph.input("network", n_network)
    outputs = [eeg_layers(kept, frames.ready).add_to(graph, matched_filter.add_to(graph, eeg), network, n_network)]
    held_out = [evidence[kept]]
    if frames.leg.shape[1]:
        fused = [
            evidence_of(_leg_layers(frames, evidence[kept], fold.fitted), fold.held_out)
            for fold in track(folds, "Fusing")
        ]
        held_out.insert(0, torch.cat(fused))
        leg = graph.input("leg", frames.leg.shape[1])
        outputs.insert(0, _leg_layers(frames, evidence[kept], frames.ready).add_to(graph, outputs[0], leg))
    graph.set_cells([graph.over_channels("ReduceLogSumExp", output) for output in outputs])
    cells = [cells_of(values).numpy() for values in held_out]
    return Fit(graph, matched_filter.window_frames, cells, kept == NETWORKS, ablation, kept)


def _delays(frames: Frames) -> tuple[IntArray, Float64Array]:
    """Return the delays worth watching, each with the log of the chance that the pedal is still to come."""
    allowed_s = frames.events.deadlines_s - frames.events.stimuli_s - (QUORUM.k - 1) / frames.frame_hz
    delays = bank_delays(frames, float(np.clip(np.quantile(allowed_s, 0.95), *_LAST_DELAY_RANGE_S)))
    still_to_come = (allowed_s[:, None] >= delays / frames.frame_hz).mean(axis=0)
    return delays, np.log(still_to_come.clip(0.02) / len(delays))


def _held_out_rows(frames: Frames, fold: Fold, delays: IntArray) -> Float32Array:
    matched_filter = fit_matched_filter(frames, fold.fitted, delays)
    n_past = min(matched_filter.window_frames, fold.held_out.start)
    return matched_filter.apply(frames.eeg[fold.held_out.start - n_past : fold.held_out.stop])[n_past:]


def _leg_layers(frames: Frames, eeg_evidence: torch.Tensor, fitted: BoolArray) -> LegLayers:
    layers = LegLayers(eeg_evidence, frames, fitted)
    train(layers, frames, fitted & frames.leg_ready, QUORUM.k - 1)
    return layers


def _merit(frames: Frames, cells: Float32Array) -> float:
    return mean_caught(frames.trace(quorum_scores(cells, QUORUM), frames.ready), _JUDGED_RATES_PER_HOUR)


METHOD = Method(Band(0.1, 15.0, low_order=1), QUORUM, needs_networks=True, fit=_fit)
