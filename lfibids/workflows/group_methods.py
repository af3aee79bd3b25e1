"""The methods text of the group level's tests, and the works that it cites."""

from collections.abc import Sequence

from lfibids.groups.findings import DIFFUSE
from lfibids.groups.resampling import ALPHA, replicates_for
from lfibids.io.outputs.group_changes import CaseSeries, Result, Study
from lfibids.version import __version__
from lfibids.workflows.methods import with_references

_REFERENCES = {
    "Cameron et al., 2008": "Cameron AC, Gelbach JB, Miller DL. Bootstrap-based improvements for "
    "inference with clustered errors. Review of Economics and Statistics 90, 2008.",
    "Crawford et al., 2011": "Crawford JR, Garthwaite PH, Ryan K. Comparing a single case to a "
    "control sample: testing for neuropsychological deficits and dissociations in the presence of "
    "covariates. Cortex 47, 2011.",
    "Davidson and Flachaire, 2008": "Davidson R, Flachaire E. The wild bootstrap, tamed at last. "
    "Journal of Econometrics 146, 2008.",
    "Ledoit and Wolf, 2004": "Ledoit O, Wolf M. A well-conditioned estimator for "
    "large-dimensional covariance matrices. Journal of Multivariate Analysis 88, 2004.",
    "Rafipoor et al., 2022": "Rafipoor H, et al. Identifying microstructural changes in diffusion "
    "MRI; how to circumvent parameter degeneracy. NeuroImage 260, 2022.",
    "Vovk et al., 2005": "Vovk V, Gammerman A, Shafer G. Algorithmic Learning in a Random World. "
    "Springer, 2005.",
    "Winkler et al., 2014": "Winkler AM, et al. Permutation inference for the general linear "
    "model. NeuroImage 92, 2014.",
}


def comparison_text(results: Sequence[Result], series: Sequence[CaseSeries]) -> str:
    """Markdown: one paragraph on the contrasts and the single cases, and its references."""
    text = (
        f"People were compared along each bundle with lfibids {__version__}. The signal of every "
        "five nodes was reduced to linear features. "
    )
    for result in results:
        bundles = sum(blocks.any() for blocks in result.comparison.tested.values())
        text += _describe(result.study, f"{len(result.study.people)} people and {bundles} bundles")
    for own in series:
        controls = int((own.study.design.contrast == 0).sum())
        text += _describe(own.study, f"{len(own.cases)} single cases and {controls} controls")
    everything = [*results, *(case.result for own in series for case in own.cases)]
    if everything[0].study.sessions:
        text += (
            "Each person's features in session {} less those in session {} were tested. ".format(
                *everything[0].study.sessions
            )
        )
    if any(DIFFUSE in result.comparison.detectable for result in everything):
        text += (
            "Each person's overall level across bundles was tested for a diffuse difference, and "
            "removed before the test for focal ones. "
        )
    text += (
        "In windows of 5 to 100 nodes, the features were whitened with a shrinkage covariance "
        "(Ledoit and Wolf, 2004) and projected on the model's response to each change of the "
        "tissue, or pair of changes, away from the responses to partial volume, blur and shifts. A "
        "window counted only if the bundle's own fibers explained it better than those that cross "
        "it. "
    )
    if results:
        text += _describe_bootstrap([result.study for result in results])
    if series:
        text += (
            "Each single case's largest moderated t (after Crawford et al., 2011) was ranked among "
            "those of the controls, each left out in turn (Vovk et al., 2005), for an error of at "
            f"most {ALPHA} in each person. "
        )
    text += (
        "The change in each stretch was named by Bayesian comparison of the responses, after "
        "Rafipoor et al., 2022."
    )
    return with_references(text, _REFERENCES)


def _describe(study: Study, members: str) -> str:
    adjusted = f", and was adjusted for {', '.join(study.adjusted_for)}"
    return f"The contrast {study.name} had {members}{adjusted if study.adjusted_for else ''}. "


def _describe_bootstrap(studies: Sequence[Study]) -> str:
    replicates = min(replicates_for(study.contrasts) for study in studies)
    text = (
        "Moderated t statistics with a sandwich variance were referred to their maximum (Winkler "
        f"et al., 2014) in {replicates} replicates of the wild bootstrap (Davidson and Flachaire, "
        f"2008), for a family-wise error of {ALPHA} in each contrast. "
    )
    if any(study.contrasts > 1 for study in studies):
        text += "The pairs of one column's levels shared that error equally (Bonferroni). "
    if blocks := studies[0].blocks:
        text += f"People with the same {blocks} were resampled together (Cameron et al., 2008). "
    return text
