"""The methods text of a fit, which a user can paste into a paper, and the works that it cites.

Each part of the graph in `fit.py` carries its sentences, so the text describes only what was run.
"""

import re
from collections.abc import Mapping
from typing import Any

from lfibids.inference.fibers.bootstrap import REPLICATE_CHECKPOINTS
from lfibids.inference.stages import replicates_of
from lfibids.io.inputs.hcp842 import HCP842
from lfibids.io.inputs.scans import Scan
from lfibids.physics.models import get_model
from lfibids.quality.placement import FEWEST_PLACING_BUNDLES
from lfibids.settings import Noise, Outputs, Settings
from lfibids.version import __version__

# Each full reference, by the words with which the text cites it.
_FIT_REFERENCES = {
    "Consagra et al., 2025": "Consagra W, Ning L, Rathi Y. A deep learning approach to multi-fiber "
    "parameter estimation and uncertainty quantification in diffusion MRI. Medical Image Analysis, "
    "2025. doi:10.1016/j.media.2025.103537",
    "Gorgolewski et al., 2011": "Gorgolewski K, et al. Nipype: a flexible, lightweight and "
    "extensible neuroimaging data processing framework in Python. Frontiers in Neuroinformatics, "
    "2011. doi:10.3389/fninf.2011.00013",
    "Garyfallidis et al., 2014": "Garyfallidis E, et al. Dipy, a library for the analysis of "
    "diffusion MRI data. Frontiers in Neuroinformatics, 2014. doi:10.3389/fninf.2014.00008",
    "Ciric et al., 2022": "Ciric R, et al. TemplateFlow: FAIR-sharing of multi-scale, "
    "multi-species brain models. Nature Methods, 2022. doi:10.1038/s41592-022-01681-2",
    "Yeh et al., 2018": "Yeh F-C, et al. Population-averaged atlas of the macroscale human "
    "structural connectome and its network topology. NeuroImage 178, 2018.",
    "Veraart et al., 2016": "Veraart J, et al. Denoising of diffusion MRI using random matrix "
    "theory. NeuroImage, 2016. doi:10.1016/j.neuroimage.2016.08.016",
}


def methods_text(workflow: Any) -> str:
    """Return the methods text of a fit's graph, as Markdown: one paragraph and its references."""
    introduction = (
        f"Fiber-specific microstructure was estimated with lfibids {__version__}, which builds on "
        "the method of Consagra et al., 2025 and runs on Nipype (Gorgolewski et al., 2011). "
    )
    return with_references(introduction + workflow.visit_desc(), _FIT_REFERENCES)


def with_references(text: str, references: Mapping[str, str]) -> str:
    """Return `text` as one Markdown paragraph, and then a list of the `references` that it cites.

    A reference counts as cited if its key occurs in the text.
    """
    paragraph = re.sub(r"\s+", " ", text).strip()
    cited = [f"- {reference}" for citation, reference in references.items() if citation in text]
    reference_list = "\n".join(cited)
    return f"{paragraph}\n\n{reference_list}\n"


def describe_noise(scan: Scan, noise: Noise) -> str:
    """Return the sentences on the mask, repairs, the noise level and the signal's corrections."""
    text = ""
    if not scan.mask:
        text += "A brain mask was computed from the diffusion signal. "
    if noise.repair:
        text += (
            "The series was checked for changes of gain and for outlying volumes and slices, and "
            "any were corrected. "
        )
    if noise.sigma is not None:
        text += "The noise level was supplied. "
    elif noise.estimator == "b0":
        text += "The noise level was estimated from the variance of the normalised b=0 volumes. "
    else:
        text += (
            "A map of the noise level was estimated from the weakest principal components of the "
            "spherical-harmonic residuals. "
        )
    if noise.denoise == "mppca":
        text += (
            "The series was then denoised by MP-PCA (Veraart et al., 2016) in DIPY "
            "(Garyfallidis et al., 2014). "
        )
    if scan.grad_dev:
        text += "Each voxel's signal was corrected for gradient non-linearity. "
    return text


def describe_fibers(settings: Settings) -> str:
    """Return the sentences on the fibers' count, their directions and the bootstrap."""
    text = (
        "A rotation-equivariant network, trained on simulations, turned each "
        "voxel's regularised spherical harmonics into a fiber orientation distribution and a fiber "
        "count. Its peaks were refined against the signal. "
    )
    model = get_model(settings.training.model, revision=settings.training.revision)
    replicates = replicates_of(model, settings.method)
    if replicates != 0:
        # None means that each voxel stops once it has enough replicates.
        number = (
            f"{REPLICATE_CHECKPOINTS[0]} to {REPLICATE_CHECKPOINTS[-1]}"
            if replicates is None
            else replicates
        )
        text += f"Their uncertainty came from {number} parametric bootstrap replicates. "
    return text


def describe_microstructure(settings: Settings) -> str:
    """Return the sentences on demixing and on the posterior of each fiber's parameters."""
    model = get_model(settings.training.model, revision=settings.training.revision)
    method = settings.method
    prior = "a study-specific" if settings.training.prior else "the default"
    return (
        "The signal was demixed into one monotone curve for each fiber and shell. From these a "
        f"mixture density network drew {method.samples} posterior samples of {model.description} "
        f"({model.name}, revision {model.revision}) under {prior} prior, summarised by their "
        f"means and their {100 * method.hdr_level:g}% highest density regions. "
    )


def describe_outputs(outputs: Outputs) -> str:
    """Return the sentences on what is made from the maps: streamlines, profiles and resampling."""
    text = ""
    if outputs.tractography:
        text += "Streamlines were tracked with EuDX in DIPY (Garyfallidis et al., 2014). "
    if atlas := outputs.atlas:
        source = " (Yeh et al., 2018)" if atlas.name == HCP842 else ""
        text += (
            f"The bundles of the atlas {atlas.name}{source} were taken from {atlas.space} into "
            "each scan with the dataset's own transform or, where it had none, by registering "
            "white matter with DIPY's affine and SyN methods (Garyfallidis et al., 2014). Where at "
            f"least {FEWEST_PLACING_BUNDLES} bundles lay in the scan, the atlas was then moved "
            "rigidly to where its streamlines best followed the fibers. "
        )
    if outputs.tracts or outputs.atlas:
        text += (
            "Each streamline was resampled to 100 nodes, and each node took the fiber of its voxel "
            "that was closest to its tangent. "
        )
    if outputs.spaces:
        # A template is named once, though it may be asked for at several resolutions.
        names = " and ".join(dict.fromkeys(space.name for space in outputs.spaces))
        text += (
            f"Voxel-level maps were resampled to {names}, from TemplateFlow (Ciric et al., 2022), "
            "with the dataset's own transform or, where it had none, by registering white matter "
            "with DIPY's affine and SyN methods (Garyfallidis et al., 2014). "
        )
    return text
