"""The store of trained networks: find those for a protocol, or train them once."""

import hashlib
import logging
import os
import tempfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from glob import glob
from pathlib import Path

import numpy as np

from lfibids.errors import DataError, OutputError
from lfibids.inference.core.basis import prior_basis
from lfibids.inference.core.networks import Networks
from lfibids.inference.stages import Stages
from lfibids.locking import locked
from lfibids.physics.kernel import MAX_ATTENUATION
from lfibids.physics.model import Model
from lfibids.physics.protocol import Protocol
from lfibids.progress import progress
from lfibids.settings import Method
from lfibids.training.archive import FORMAT_VERSION, Trained, load_networks, save_networks
from lfibids.training.protocols import Signature, vary
from lfibids.training.scoring import fit_simulation, score, simulate
from lfibids.training.train import Schedule, train, untrained

logger = logging.getLogger(__name__)

SHIPPED = Path(__file__).parent / "networks"
FROM_STARTER = Schedule(odf_steps=200, mdn_steps=300, rate=3e-4)
FROM_OTHER_PRIOR = Schedule(odf_steps=1200, mdn_steps=2000, rate=2e-3)
FROM_NOTHING = Schedule(odf_steps=4000, mdn_steps=7000, rate=3e-3)
_LEAST_COVERAGE = 0.9


def default_folder() -> Path:
    """`LFIBIDS_HOME`, or else lfibids in the user's cache."""
    if os.environ.get("LFIBIDS_HOME"):
        return Path(os.environ["LFIBIDS_HOME"])
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "lfibids"


def starter_path(name: str) -> Path:
    return SHIPPED / f"{name}_starter.npz"


def check_reach(model: Model, protocol: Protocol) -> None:
    """Refuse b-values beyond the tables of the signal and the basis."""
    limit = MAX_ATTENUATION / model.prior.max_diffusivity / 1.03
    if protocol.bvals.max() > limit:
        raise DataError(
            f"b={1000 * protocol.bvals.max():.0f} is above the {1000 * limit:.0f} that this prior "
            "allows. Leave that shell out with --shells, or give a prior with lower diffusivities"
        )


@dataclass(frozen=True)
class Store:
    """`folders` are searched after the package's own. The first that is writable gets new files."""

    folders: Sequence[Path]
    device: str = "cpu"

    def obtain(
        self, model: Model, protocol: Protocol, *, effort: float = 1.0, threads: int = 1
    ) -> Trained:
        check_reach(model, protocol)
        signature, reported = Signature.of(protocol), set[Path]()
        if found := self._find(model, signature, effort, reported):
            return found
        folder = self._writable_folder()
        # Subjects whose b-values differ slightly must wait for each other, so they share a lock.
        lock = folder / f".{_stem(model)}_{len(signature.sizes) - 1}-shells.lock"
        with locked(lock, "is training networks"):
            if found := self._find(model, signature, effort, reported):
                return found
            logger.info("Training %s for %s. The networks go to %s", model.name, protocol, folder)
            networks = train_for(model, protocol, effort, threads, self.device)
            check_calibration(networks, protocol, threads)
            path = folder / network_name(model, signature, effort)
            save_networks(path, networks, signature, effort)
        return load_networks(path, self.device)

    def _find(
        self, model: Model, signature: Signature, effort: float, reported: set[Path]
    ) -> Trained | None:
        usable = []
        for folder in (SHIPPED, *self.folders):
            # Unlike Path.glob, this finds nothing in a folder that may not be read.
            names = sorted(glob(f"{_stem(model)}_*.npz", root_dir=folder))
            for path in (folder / name for name in names if folder / name not in reported):
                try:
                    trained = load_networks(path, self.device)
                except DataError as error:
                    logger.warning("Not using stored networks: %s", error)
                    reported.add(path)
                    continue
                made_for = trained.signature if trained.networks.model == model else None
                if made_for and made_for.covers(signature) and trained.effort >= effort:
                    usable.append(trained)
        return max(usable, key=lambda trained: trained.effort, default=None)

    def _writable_folder(self) -> Path:
        for folder in self.folders:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
            except OSError as error:
                logger.info("Cannot keep networks in %s: %s", folder, error.strerror)
            else:
                return folder
        raise OutputError(
            f"cannot write trained networks to {' or '.join(map(str, self.folders))}. "
            "Name a writable folder with --model-dir"
        )


def network_name(model: Model, signature: Signature, effort: float) -> str:
    shells = f"{len(signature.sizes) - 1}-shells-to-b{1000 * signature.bvals[-1]:.0f}"
    return f"{_stem(model)}_{shells}_{_digest((asdict(signature), float(effort)))}.npz"


def train_for(
    model: Model, protocol: Protocol, effort: float, threads: int, device: str = "cpu"
) -> Networks:
    """Train for a protocol and its variations, from the model's starter if it ships one."""
    if not starter_path(model.name).exists():
        start, schedule = untrained(model), FROM_NOTHING
    else:
        start, schedule = load_networks(starter_path(model.name)).networks, FROM_STARTER
        if start.model != model:
            start = Networks(model, prior_basis(model), start.odf, start.mdn)
            schedule = FROM_OTHER_PRIOR
    start.odf.to(device)
    start.mdn.to(device)
    schedule = schedule.scaled(effort)
    with progress("Training", schedule.odf_steps + schedule.mdn_steps, "steps") as advance:
        return train(
            start, lambda rng: vary(rng, protocol), schedule, threads=threads, advance=advance
        )


def check_calibration(networks: Networks, protocol: Protocol, threads: int) -> None:
    """Refuse networks whose 95% intervals miss the truth too often on fresh simulations."""
    rng = np.random.default_rng(1)
    truth = simulate(rng, networks.model, protocol, 600)
    noise = 1 / rng.choice([10, 20, 50], len(truth["signal"]))
    stages = Stages(networks, protocol, True, Method(samples=200, bootstrap=0))
    maps = fit_simulation(rng, stages, truth, noise, threads)
    for count in range(1, max(networks.model.counts) + 1):
        result = score(truth, maps, count)
        for name, coverage in result.coverage.items():
            chance = 3 * np.sqrt(0.05 * 0.95 * count / result.fibers)
            if coverage < _LEAST_COVERAGE - chance:
                raise DataError(
                    f"networks trained for {protocol} are not calibrated: with {count} fibers, 95% "
                    f"intervals of {name} cover the truth in {coverage:.0%} of simulations. Raise "
                    "--training-effort, or choose better-sampled shells with --shells"
                )


def _stem(model: Model) -> str:
    return f"{model.name}_v{FORMAT_VERSION}_{_digest(asdict(model.prior))}"


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:8]
