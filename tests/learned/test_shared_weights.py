"""The manual's policy that shares its weights among users and relays."""

import importlib
from pathlib import Path

import numpy as np
import pytest
import torch

from marc_env import Scenario


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "docs" / "examples")
    return importlib.import_module("shared_weights")


def test_swapping_two_relays_swaps_their_actions_scores(example):
    cell = Scenario(gains_db=[0] * 8, relays=2, buffer_size=5, k_relay=1, k_base=1)
    torch.manual_seed(0)
    network = example.SharedNetwork(cell, 8)
    obs = np.random.default_rng(0).random(10, np.float32)
    swapped = obs[[2, 3, 0, 1, 4, 5, 7, 6, 9, 8]]
    scores, of_swapped = network.forward_actor(torch.as_tensor(np.array([obs, swapped]))).detach()
    triples = list(cell.actions.triples)
    twins = [
        triples.index((mode, relay if mode == 1 else 1 - relay, users))
        for mode, relay, users in triples
    ]
    assert of_swapped[twins].numpy() == pytest.approx(scores.numpy(), abs=1e-6)
    assert not torch.allclose(of_swapped, scores)
