"""Everything linear that one protocol needs, set up once."""

from functools import cached_property

import numpy as np

from lfibids.inference.core.basis import Basis
from lfibids.inference.core.harmonics import HarmonicFit
from lfibids.inference.fibers.refine import Refiner
from lfibids.physics.protocol import Protocol

MEAN_COMPONENTS = 4
CURVE_RADIAL_COMPONENTS = 3


class Design:
    """A protocol seen through a prior's basis, under Gaussian or Rician noise."""

    def __init__(self, protocol: Protocol, basis: Basis, *, rician: bool) -> None:
        self.protocol, self.basis, self.rician = protocol, basis, rician
        self.harmonics = HarmonicFit(protocol, basis)
        self._shells = protocol.shells.take(np.s_[1:])

    @cached_property
    def refine(self) -> Refiner:
        return Refiner(self.protocol, self.basis)

    def conditions(self, noise: np.ndarray) -> np.ndarray:
        """What both networks are told about the measurement: (voxel, `CONDITIONS`)."""
        protocol = self.protocol
        reference = protocol.shell_bvals[0] * self.basis.nodes[-1] ** -1 * 100
        fixed = np.array([protocol.shell_sizes[0] ** -0.5, reference, self.rician], np.float32)
        columns = [self.harmonics.information(noise), np.log(noise)[:, None]]
        return np.hstack([*columns, np.broadcast_to(fixed, (len(noise), 3))])

    def mean_scores(self, shell_means: np.ndarray, components: int = MEAN_COMPONENTS) -> np.ndarray:
        """Shell means (..., shell) on a fixed number of radial components, whatever the shells."""
        prior_mean = self.basis.at(self.basis.mean, self._shells)
        return (shell_means - prior_mean.astype(np.float32)) @ self._compressions[0][:, :components]

    def curve_scores(self, by_shell: np.ndarray) -> np.ndarray:
        """The same for a measure of anisotropy (..., shell)."""
        return by_shell @ self._compressions[1]

    @cached_property
    def _compressions(self) -> list[np.ndarray]:
        matrices = []
        for term, kept, scatter in ((0, None, 0.03), (1, CURVE_RADIAL_COMPONENTS, 0.1)):
            radial = self.basis.at(self.basis.radial[term], self._shells)
            if term:
                radial *= np.sign(self._shells.shapes)  # a planar shell's curve rises
            covariance = radial.T @ radial + np.diag(scatter**2 / self.protocol.shell_sizes[1:])
            matrices.append(np.linalg.solve(covariance, radial[:kept].T).astype(np.float32))
        return matrices
