"""A training that is stopped goes on to the very same network."""

import numpy as np
import pytest
import torch

from lfibids.inference.core.mlp import Mlp
from lfibids.training.train import optimise

STEPS = 40


def trained(checkpoint, stop_after=None):
    """The weights, and how many steps this call took."""
    torch.manual_seed(0)
    network, taken = Mlp(3, 1, 8, 1), []

    def examples(rng):
        features = rng.normal(size=(256, 3)).astype(np.float32)
        return {"features": features, "target": np.sin(features[:, :1])}

    def advance(steps):
        taken.append(steps)
        if len(taken) == stop_after:
            raise KeyboardInterrupt

    def loss(outputs, batch):
        return (outputs - batch["target"]).square().mean()

    optimise(network, examples, loss, STEPS, 0.01, 1, 1, advance, checkpoint)
    return network.state_dict(), len(taken) - 1


def test_a_stopped_training_resumes_to_the_same_weights(tmp_path):
    whole, _ = trained(None)
    with pytest.raises(KeyboardInterrupt):
        trained(tmp_path / "state.pt", stop_after=20)
    resumed, steps = trained(tmp_path / "state.pt")
    assert 0 < steps < STEPS
    for name, tensor in whole.items():
        assert torch.equal(resumed[name], tensor), name
