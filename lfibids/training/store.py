"""The store of trained networks: find those for a protocol, or train them once."""

import hashlib
import json
import logging
import os
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass
from functools import cache
from glob import glob
from pathlib import Path

from lfibids.atomic import write_text
from lfibids.errors import DataError, OutputError
from lfibids.inference.core.basis import Basis, prior_basis
from lfibids.inference.core.networks import Networks
from lfibids.locking import locked
from lfibids.physics.kernel import MAX_ATTENUATION
from lfibids.physics.model import Model
from lfibids.physics.protocol import Protocol
from lfibids.progress import progress
from lfibids.training.archive import Trained, load_networks, save_networks
from lfibids.training.calibration import shortfall
from lfibids.training.protocols import Signature, vary
from lfibids.training.train import Schedule, adapted, train, untrained

logger = logging.getLogger(__name__)

SHIPPED = Path(__file__).parent / "networks"
FROM_STARTER = Schedule(odf_steps=200, mdn_steps=300, rate=3e-4)
FROM_OTHER_PRIOR = Schedule(odf_steps=1200, mdn_steps=2000, rate=2e-3)
FROM_OTHER_ENCODING = Schedule(odf_steps=1000, mdn_steps=2400, rate=2.5e-3)
FROM_NOTHING = Schedule(odf_steps=4000, mdn_steps=7000, rate=3e-3)


def default_folder() -> Path:
    """`LFIBIDS_HOME`, or else lfibids in the user's cache."""
    if os.environ.get("LFIBIDS_HOME"):
        return Path(os.environ["LFIBIDS_HOME"])
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "lfibids"


def starter_path(model: Model) -> Path:
    """The model's networks for any ordinary protocol, under the default prior."""
    return SHIPPED / f"{model.name}{model.revision if model.revision > 1 else ''}_starter.npz"


def scan_basis(model: Model, protocol: Protocol) -> Basis:
    """For the stages that come before the networks. Reading the shipped one saves a second."""
    if _unserved(model, protocol):
        return prior_basis(model, protocol)
    return _shipped_basis(model)


@cache
def _shipped_basis(model: Model) -> Basis:
    return load_networks(starter_path(model)).networks.basis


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
        self, model: Model, protocol: Protocol, *, effort: float | None = None, threads: int = 1
    ) -> Trained:
        """Stored networks if there are any; else the shipped ones if they serve; else new ones.

        Giving an `effort` asks for networks that were trained for the protocol, at least so long.
        """
        check_reach(model, protocol)
        signature, reported = Signature.of(protocol), set[Path]()
        if found := self._find(model, signature, effort or 1, reported):
            return found
        reason = "that was asked for" if effort else _unserved(model, protocol)
        if not reason:
            shipped = load_networks(starter_path(model), self.device)
            if not (reason := self._shortfall(shipped, protocol, threads)):
                logger.info("Nothing needs training: the shipped networks hold on this protocol")
                return shipped
        folder, effort = self._writable_folder(), effort or 1
        # Subjects whose b-values differ slightly must wait for each other, so they share a lock.
        lock = folder / f".{_stem(model)}_{len(signature.sizes) - 1}-shells.lock"
        with locked(lock, "is training networks"):
            if found := self._find(model, signature, effort, reported):
                return found
            logger.info(
                "Training %s for %s, because %s. The networks go to %s",
                *(model.name, protocol, reason, folder),
            )
            networks = train_for(model, protocol, effort, threads, self.device)
            check_calibration(networks, protocol, threads)
            path = folder / network_name(model, signature, effort)
            save_networks(path, networks, signature, effort)
        return load_networks(path, self.device)

    def _shortfall(self, shipped: Trained, protocol: Protocol, threads: int) -> str:
        """Why the shipped networks do not serve, if they do not.

        The first verdict on a protocol is kept, wherever that is possible, and holds for its
        variations. So a study on the border does not split, and later subjects skip the check.
        """
        signature, stem = Signature.of(protocol), f"checked_{shipped.fingerprint[:8]}"
        with ExitStack() as stack:
            folder = None
            with suppress(OutputError):
                folder = self._writable_folder(logging.DEBUG)
                stack.enter_context(locked(folder / f".{stem}.lock", "is checking the networks"))
            for path in self._files(f"{stem}_*.json"):
                with suppress(OSError, ValueError, LookupError, TypeError):
                    kept = json.loads(path.read_text(encoding="utf-8"))
                    if Signature(**kept["protocol"]).covers(signature):
                        return str(kept["shortfall"])
            fault = shortfall(shipped.networks, protocol, threads)
            fault = f"the shipped networks fall short: {fault}" if fault else ""
            if folder:
                verdict = {"protocol": asdict(signature), "shortfall": fault}
                write_text(folder / f"{stem}_{_digest(signature)}.json", json.dumps(verdict))
            return fault

    def _files(self, pattern: str) -> list[Path]:
        # Unlike Path.glob, this finds nothing in a folder that may not be read.
        folders = (SHIPPED, *self.folders)
        return [x / name for x in folders for name in sorted(glob(pattern, root_dir=x))]

    def _find(
        self, model: Model, signature: Signature, effort: float, reported: set[Path]
    ) -> Trained | None:
        usable = []
        for path in (x for x in self._files(f"{_stem(model)}_*.npz") if x not in reported):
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

    def _writable_folder(self, level: int = logging.INFO) -> Path:
        for folder in self.folders:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
            except OSError as error:
                logger.log(level, "Cannot keep networks in %s: %s", folder, error.strerror)
            else:
                return folder
        raise OutputError(
            f"cannot write trained networks to {' or '.join(map(str, self.folders))}. "
            "Name a writable folder with --model-dir"
        )


def _unserved(model: Model, protocol: Protocol) -> str:
    """Why the shipped networks are not even tried, if they are not."""
    if model.revision == 1:
        return "this model's networks are made for each protocol"
    if not protocol.ordinary:
        return "the shipped networks are for linear encoding at one echo time"
    if model != type(model)():
        return "the shipped networks are for another prior"
    return ""


def network_name(model: Model, signature: Signature, effort: float) -> str:
    shells = f"{len(signature.sizes) - 1}-shells-to-b{1000 * max(signature.bvals):.0f}"
    described = {name: values for name, values in asdict(signature).items() if values}
    return f"{_stem(model)}_{shells}_{_digest((described, float(effort)))}.npz"


def train_for(
    model: Model, protocol: Protocol, effort: float, threads: int, device: str = "cpu"
) -> Networks:
    """Train for a protocol and its variations, from the model's starter if it ships one."""
    if not starter_path(model).exists():
        start, schedule = untrained(model, protocol), FROM_NOTHING
    else:
        start, schedule = load_networks(starter_path(model)).networks, FROM_STARTER
        if start.model != model or not protocol.ordinary:
            start = adapted(start, model, protocol)
            schedule = FROM_OTHER_PRIOR if protocol.ordinary else FROM_OTHER_ENCODING
    start.odf.to(device)
    start.mdn.to(device)
    schedule = schedule.scaled(effort)
    with progress("Training", schedule.odf_steps + schedule.mdn_steps, "steps") as advance:
        return train(
            start, lambda rng: vary(rng, protocol), schedule, threads=threads, advance=advance
        )


def check_calibration(networks: Networks, protocol: Protocol, threads: int) -> None:
    """Refuse networks that were trained for the protocol and still fall short on it."""
    if fault := shortfall(networks, protocol, threads):
        raise DataError(
            f"networks trained for {protocol} are not calibrated: {fault}. Raise "
            "--training-effort, or choose better-sampled shells with --shells"
        )


def _stem(model: Model) -> str:
    return f"{model.name}_v{model.revision}_{_digest(model.ranges)}"


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:8]
