"""The file that holds trained networks: a NumPy archive that loads without pickle.

Format 1 has `metadata` (JSON text), `basis.*`, and the parameters `odf.*` and `mdn.*`. Format 2
adds the model's `revision` and whether it `relaxes`, and the basis's families and fans.
"""

import hashlib
import json
import zipfile
import zlib
from dataclasses import asdict, dataclass, fields
from pathlib import Path

import numpy as np
import torch

from lfibids.atomic import atomically
from lfibids.errors import DataError
from lfibids.inference.core.basis import ORDINARY, Basis
from lfibids.inference.core.batches import Arrays
from lfibids.inference.core.networks import Networks
from lfibids.inference.fibers.odf import odf_network
from lfibids.inference.microstructure.mdn import mdn_network
from lfibids.physics.model import MAX_FIBERS, Model
from lfibids.physics.models import get_model
from lfibids.physics.prior import Prior
from lfibids.training.protocols import Signature

FORMAT_VERSION = 2
_MAX_BYTES = 64 * 2**20


@dataclass(frozen=True)
class Trained:
    """Networks and what they were made for. Those with no `signature` are for any protocol."""

    networks: Networks
    signature: Signature | None
    effort: float
    fingerprint: str
    path: Path


def save_networks(
    path: Path, networks: Networks, signature: Signature | None, effort: float
) -> None:
    basis = networks.basis
    arrays = {f"basis.{field.name}": getattr(basis, field.name) for field in fields(basis)}
    for part, network in (("odf", networks.odf), ("mdn", networks.mdn)):
        for name, tensor in network.state_dict().items():
            # Half precision moves no estimate noticeably, and halves what the package ships.
            arrays[f"{part}.{name}"] = (tensor.half() if tensor.ndim == 2 else tensor).cpu().numpy()
    metadata = {
        "format_version": FORMAT_VERSION,
        "model": networks.model.name,
        "revision": networks.model.revision,
        "relaxes": "t2in" in networks.model.quantities,
        "prior": networks.model.ranges,
        "protocol": asdict(signature) if signature else None,
        "effort": effort,
    }
    metadata["fingerprint"] = _fingerprint(metadata, arrays)
    with atomically(path) as partial, partial.open("wb") as file:
        np.savez(file, allow_pickle=False, metadata=json.dumps(metadata), **arrays)


def load_networks(path: Path, device: str = "cpu") -> Trained:
    try:
        with np.load(path, allow_pickle=False) as archive:
            if sum(entry.file_size for entry in archive.zip.infolist()) > _MAX_BYTES:
                raise ValueError("it is far too large")
            arrays = dict(archive)
        metadata = json.loads(str(arrays.pop("metadata")))
        if metadata["format_version"] not in range(1, FORMAT_VERSION + 1):
            raise DataError(
                f"{path} is in format {metadata['format_version']}, and this lfibids reads formats "
                f"up to {FORMAT_VERSION}. Upgrade lfibids to use it"
            )
        fingerprint = metadata.pop("fingerprint")
        if fingerprint != _fingerprint(metadata, arrays):
            raise ValueError("its contents do not match its fingerprint")
        if metadata["format_version"] == 1:
            metadata, arrays = _from_format_1(metadata, arrays)
        prior, revision = Prior(**metadata["prior"]), metadata["revision"]
        model = get_model(metadata["model"], prior, revision, relaxes=metadata["relaxes"])
        networks = _build(model, arrays, device)
        signature = Signature(**metadata["protocol"]) if metadata["protocol"] else None
        return Trained(networks, signature, metadata["effort"], fingerprint, path)
    except DataError:
        raise
    except (
        *(OSError, EOFError, ValueError, KeyError, TypeError, NotImplementedError),
        *(zipfile.BadZipFile, zlib.error),
    ) as error:
        raise DataError(f"{path} is damaged ({error}). Delete it to train it again") from error


def _from_format_1(metadata: dict, arrays: Arrays) -> tuple[dict, Arrays]:
    added = {
        "basis.families": ORDINARY,
        "basis.fans": arrays["basis.curves"][:0],
        "basis.fan_precision": np.zeros((MAX_FIBERS + 1, 0, 0)),
    }
    return metadata | {"revision": 1, "relaxes": False}, arrays | added


def _build(model: Model, arrays: dict[str, np.ndarray], device: str) -> Networks:
    def part(prefix: str) -> dict[str, np.ndarray]:
        return {k.removeprefix(prefix): x for k, x in arrays.items() if k.startswith(prefix)}

    with torch.random.fork_rng(devices=[]):
        odf, mdn = odf_network(), mdn_network(model)
    for network, prefix in ((odf, "odf."), (mdn, "mdn.")):
        network.load_state_dict({name: torch.tensor(x) for name, x in part(prefix).items()})
    return Networks(model, Basis(**part("basis.")), odf.to(device), mdn.to(device))


def _fingerprint(metadata: dict, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(json.dumps(metadata, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(name.encode() + arrays[name].tobytes())
    return digest.hexdigest()
