"""The trained networks, with the basis that gives their inputs meaning."""

from dataclasses import dataclass

from lfibids.inference.core.basis import Basis
from lfibids.inference.core.mlp import Mlp
from lfibids.physics.model import Model


@dataclass(frozen=True, eq=False)
class Networks:
    model: Model
    basis: Basis
    odf: Mlp
    mdn: Mlp
