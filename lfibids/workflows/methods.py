"""The sentences that each graph adds to the methods text, and the works that they cite."""

import re
from collections.abc import Sequence
from typing import Any

from lfibids.groups.findings import DIFFUSE
from lfibids.groups.resampling import ALPHA, REPLICATES
from lfibids.inference.fibers.bootstrap import ROUNDS
from lfibids.inference.stages import replicates_of
from lfibids.io.inputs.atlas import HCP842
from lfibids.io.inputs.scans import Scan
from lfibids.io.outputs.group_changes import Result
from lfibids.physics.models import get_model
from lfibids.settings import Noise, Outputs, Settings
from lfibids.version import __version__

_REFERENCES = {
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
    "Davidson and Flachaire, 2008": "Davidson R, Flachaire E. The wild bootstrap, tamed at last. "
    "Journal of Econometrics 146, 2008.",
    "Ledoit and Wolf, 2004": "Ledoit O, Wolf M. A well-conditioned estimator for "
    "large-dimensional covariance matrices. Journal of Multivariate Analysis 88, 2004.",
    "Winkler et al., 2014": "Winkler AM, et al. Permutation inference for the general linear "
    "model. NeuroImage 92, 2014.",
    "Rafipoor et al., 2022": "Rafipoor H, et al. Identifying microstructural changes in diffusion "
    "MRI; how to circumvent parameter degeneracy. NeuroImage 260, 2022.",
}


def methods_text(workflow: Any) -> str:
    """Markdown: one paragraph from the graph's own sentences, and its references."""
    text = (
        f"Fiber-specific microstructure was estimated with lfibids {__version__}, which builds on "
        "the method of Consagra et al., 2025 and runs on Nipype (Gorgolewski et al., 2011). "
    ) + workflow.visit_desc()
    return _with_references(text)


def comparison_text(results: Sequence[Result]) -> str:
    """The same for the group level's test."""
    text = (
        f"People were compared along each bundle with lfibids {__version__}. The signal of every "
        "five nodes was reduced to linear features. "
    )
    for study, comparison, *_ in results:
        bundles = sum(blocks.any() for blocks in comparison.tested.values())
        text += f"The contrast {study.name} had {len(study.people)} people and {bundles} bundles"
        text += f", and was adjusted for {', '.join(study.adjusted_for)}" * bool(study.adjusted_for)
        text += ". "
    if any(DIFFUSE in result.comparison.detectable for result in results):
        text += (
            "Each person's overall level across bundles was tested for a diffuse difference, and "
            "removed before the test for focal ones. "
        )
    text += (
        "In windows of 5 to 100 nodes, the features were whitened with a shrinkage covariance "
        "(Ledoit and Wolf, 2004) and projected on the model's response to each change of the "
        "tissue, away from the responses to partial volume, blur and shifts. A window counted only "
        "if the bundle's own fibers explained it better than those that cross it. Moderated t "
        "statistics with a sandwich variance were referred to their maximum (Winkler et al., 2014) "
        f"in {REPLICATES} replicates of the wild bootstrap (Davidson and Flachaire, 2008), for a "
        f"family-wise error of {ALPHA} in each contrast. The change in each stretch was named by "
        "Bayesian comparison of the responses, after Rafipoor et al., 2022."
    )
    return _with_references(text)


def _with_references(text: str) -> str:
    cited = [f"- {entry}" for key, entry in _REFERENCES.items() if key in text]
    return "\n\n".join([re.sub(r"\s+", " ", text).strip(), "\n".join(cited)]) + "\n"


def describe_noise(scan: Scan, noise: Noise) -> str:
    text = "" if scan.mask else "A brain mask was computed from the diffusion signal. "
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
    text = (
        "A rotation-equivariant network, trained on simulations, turned each "
        "voxel's regularised spherical harmonics into a fiber orientation distribution and a fiber "
        "count. Its peaks were refined against the signal. "
    )
    model = get_model(settings.training.model, revision=settings.training.revision)
    if (replicates := replicates_of(model, settings.method)) != 0:
        number = replicates or f"{ROUNDS[0]} to {ROUNDS[-1]}"
        text += f"Their uncertainty came from {number} parametric bootstrap replicates. "
    return text


def describe_microstructure(settings: Settings) -> str:
    model = get_model(settings.training.model, revision=settings.training.revision)
    method = settings.method
    prior = "a study-specific" if settings.training.prior else "the default"
    return (
        "The signal was demixed into one monotone curve for each fiber and shell. From these a "
        f"mixture density network drew {method.samples} posterior samples of {model.description} "
        f"({model.name}, revision {model.revision}) under {prior} prior, summarised by their "
        f"means and their {100 * method.hdr_level:g}% highest density regions. "
    )


def describe_findings(outputs: Outputs) -> str:
    text = ""
    if outputs.tractography:
        text += "Streamlines were tracked with EuDX in DIPY (Garyfallidis et al., 2014). "
    if atlas := outputs.atlas:
        source = " (Yeh et al., 2018)" if atlas.name == HCP842 else ""
        text += (
            f"The bundles of the atlas {atlas.name}{source} were taken from {atlas.space} into "
            "each scan with the dataset's own transform or, where it had none, by registering "
            "white matter with DIPY's affine and SyN methods (Garyfallidis et al., 2014). "
        )
    if outputs.tracts or outputs.atlas:
        text += (
            "Each streamline was resampled to 100 nodes, and each node took the fiber of its voxel "
            "that was closest to its tangent. "
        )
    if names := " and ".join(dict.fromkeys(space.name for space in outputs.spaces)):
        text += (
            f"Voxel-level maps were resampled to {names}, from TemplateFlow (Ciric et al., 2022). "
        )
    return text
