"""Fitting the two networks to simulations."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from lfibids.inference.core.basis import prior_basis
from lfibids.inference.core.batches import Arrays, join, workers
from lfibids.inference.core.mlp import Mlp
from lfibids.inference.core.networks import Networks
from lfibids.inference.fibers.odf import GRID, odf_network
from lfibids.inference.microstructure.mdn import log_density, mdn_network, unpack
from lfibids.physics.model import Model
from lfibids.physics.protocol import Protocol
from lfibids.training.checkpoints import Position, restore_checkpoint, save_checkpoint
from lfibids.training.examples import mdn_examples, odf_examples

Protocols = Callable[[np.random.Generator], Protocol]
Examples = Callable[[np.random.Generator], Arrays]
Loss = Callable[[torch.Tensor, dict[str, torch.Tensor]], torch.Tensor]

BATCH = 2048
_BLOCK = 2048  # voxels simulated with one protocol and noise model
_BLOCKS = 64  # blocks shuffled together
_TARGET_KAPPA = 80.0
_LONG = 1000  # steps, from which training economises
_ROUGH = 0.85  # the share of a long training that may run in half precision


@dataclass(frozen=True)
class Schedule:
    """Optimiser steps for each network, and the learning rate that they start from."""

    odf_steps: int
    mdn_steps: int
    rate: float

    def scaled(self, effort: float) -> "Schedule":
        odf_steps, mdn_steps = (max(1, round(n * effort)) for n in (self.odf_steps, self.mdn_steps))
        return Schedule(odf_steps, mdn_steps, self.rate * min(1, effort) ** 0.5)


def untrained(model: Model, protocol: Protocol | None = None) -> Networks:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        networks = Networks(model, prior_basis(model, protocol), odf_network(), mdn_network(model))
    networks.mdn.output.weight.data *= 0.1
    return networks


def adapted(start: Networks, model: Model, protocol: Protocol) -> Networks:
    """A starting point for another prior or encoding: `start`'s layers, wherever they fit."""
    networks = untrained(model, protocol)
    for own, given in ((networks.odf, start.odf), (networks.mdn, start.mdn)):
        shapes = {name: tensor.shape for name, tensor in own.state_dict().items()}
        fitting = {k: x for k, x in given.state_dict().items() if x.shape == shapes[k]}
        own.load_state_dict(fitting, strict=False)
    return networks


def train(
    start: Networks,
    protocols: Protocols,
    schedule: Schedule,
    *,
    threads: int = 1,
    advance: Callable[[int], object] = lambda steps: None,
    checkpoints: Path | None = None,
) -> Networks:
    """Train copies of `start`: the ODF network, then the MDN on the directions that it finds.

    With a folder for `checkpoints`, the same call goes on from where an earlier one stopped.
    """
    networks = Networks(
        start.model, start.basis, copy.deepcopy(start.odf), copy.deepcopy(start.mdn)
    )
    stages = (
        ("odf", networks.odf, odf_examples, odf_loss, schedule.odf_steps, 1),
        ("mdn", networks.mdn, mdn_examples, mdn_loss, schedule.mdn_steps, 2),
    )
    for name, network, simulate, loss, steps, passes in stages:

        def examples(rng: np.random.Generator, simulate: Callable = simulate) -> Arrays:
            return simulate(rng, networks, protocols(rng), _BLOCK)

        # The MDN learns from the ODF network, so the whole schedule names each checkpoint.
        label = f"{name}_{schedule.odf_steps}_{schedule.mdn_steps}_{schedule.rate}.pt"
        checkpoint = checkpoints / label if checkpoints else None
        optimise(
            network, examples, loss, steps, schedule.rate, passes, threads, advance, checkpoint
        )
    return networks


def odf_loss(logits: torch.Tensor, batch: dict[str, torch.Tensor]) -> torch.Tensor:
    """Cross-entropy against an equal mixture of Watson lobes (flat for no fiber), and the count."""
    cosines = batch["axes"] @ torch.as_tensor(GRID.T, device=logits.device)
    # The floor keeps denormal numbers, which are slow, out of the gradients.
    target = cosines.square_().sub_(1).mul_(_TARGET_KAPPA).clamp_(min=-20).exp_().sum(1)
    target /= target.sum(1, keepdim=True)
    entropy = torch.nn.functional.cross_entropy
    shape, count = logits.split([len(GRID), logits.shape[1] - len(GRID)], 1)
    return entropy(shape, target) + entropy(count, batch["count"])


def mdn_loss(outputs: torch.Tensor, batch: dict[str, torch.Tensor]) -> torch.Tensor:
    z = batch["variables"]
    return -log_density(unpack(outputs, z.shape[1]), z).mean()


def optimise(
    network: Mlp,
    examples: Examples,
    loss: Loss,
    steps: int,
    rate: float,
    passes: int,
    threads: int,
    advance: Callable[[int], object],
    checkpoint: Path | None = None,
) -> None:
    """Train on fresh simulations, each used `passes` times, so that nothing can be overfitted."""
    from pytorch_optimizer import SOAP  # slow to import, and most runs train nothing

    long = steps >= _LONG
    passes += long
    optimiser = SOAP(
        network.parameters(),
        lr=rate,
        weight_decay=0.0,
        precondition_frequency=40,
        max_precondition_dim=300 if long else 10_000,
    )
    rough_steps = _ROUGH * steps * long * _has_bfloat16()
    # The seed follows the starting weights, so that further training sees new simulations.
    rng = np.random.default_rng([steps, int(network.output.bias.detach().abs().sum() * 1e4)])
    position = restore_checkpoint(checkpoint, network, optimiser, rng) if checkpoint else Position()
    step, all_blocks = position
    advance(step)
    while step < steps:
        with workers(threads) as pool:
            blocks = min(_BLOCKS, 4 + (steps - step) // passes)
            simulated = join(list(pool.map(examples, rng.spawn(blocks))))
        device = network.gain.device
        data = {name: torch.as_tensor(array, device=device) for name, array in simulated.items()}
        if not network.centre.any():
            network.centre[:] = data["features"].mean(0)
            network.gain /= data["features"].std(0) + 0.05
        size = len(simulated["features"])
        order = np.concatenate([rng.permutation(size) for _ in range(passes)])
        before = torch.get_num_threads()
        torch.set_num_threads(threads)
        for rows in np.array_split(order, max(1, len(order) // BATCH))[: steps - step]:
            batch = {name: tensor[rows] for name, tensor in data.items()}
            step += 1
            optimiser.param_groups[0]["lr"] = rate * min(step / 30, 1.02 - step / steps)
            optimiser.zero_grad()
            with torch.autocast("cpu", torch.bfloat16, enabled=step < rough_steps):
                outputs = network(batch["features"])
            loss(outputs.float(), batch).backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 5.0)
            optimiser.step()
            advance(1)
        torch.set_num_threads(before)
        all_blocks += blocks
        if checkpoint:
            save_checkpoint(checkpoint, Position(step, all_blocks), network, optimiser, rng)


def _has_bfloat16() -> bool:
    """Whether the CPU multiplies in half precision, which is twice as fast. Emulating it is not."""
    return bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())
