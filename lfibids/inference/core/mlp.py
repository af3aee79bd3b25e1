"""The multilayer perceptron inside both networks."""

import numpy as np
import torch
from torch import nn


class Mlp(nn.Module):
    """Standardised inputs, hidden layers with SiLU, and a linear output."""

    centre: torch.Tensor
    gain: torch.Tensor

    def __init__(self, inputs: int, outputs: int, width: int, depth: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(inputs))
        self.register_buffer("gain", torch.ones(inputs))
        self.hidden = nn.ModuleList(nn.Linear(width if i else inputs, width) for i in range(depth))
        self.output = nn.Linear(width, outputs)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        # The clamp keeps a signal unlike any simulated one from producing infinities.
        x = ((features - self.centre) * self.gain).clamp(-12, 12)
        x = nn.functional.silu(self.hidden[0](x))
        for layer in list(self.hidden)[1:]:
            x = x + nn.functional.silu(layer(x))
        return self.output(x)

    def evaluate(self, features: np.ndarray) -> torch.Tensor:
        """The outputs for an array of features, on the network's device."""
        with torch.inference_mode():
            return self(torch.as_tensor(features, dtype=torch.float32, device=self.gain.device))
