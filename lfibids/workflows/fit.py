"""The graph that fits one scan.

    noise_wf → fibers_wf → microstructure_wf → write → summarise, track, profile → resample

`ObtainNetworks` takes the protocol from `noise_wf`, and gives its networks to all that follows.
Within each graph, the stages run in the order of `inference/order.py`.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lfibids import interfaces  # isort: skip  (first, because it keeps Nipype off the network)
from nipype.interfaces.utility import Merge
from nipype.pipeline.engine import Node
from niworkflows.engine.workflows import LiterateWorkflow

from lfibids.inference.order import Stage
from lfibids.interfaces.base import Step
from lfibids.interfaces.bundles import ProfileTracts
from lfibids.interfaces.derivatives import WriteDerivatives
from lfibids.interfaces.findings import ResampleToTemplates, Summarise, Track
from lfibids.interfaces.loading import LINEAR, UNKNOWN_ECHO_TIME
from lfibids.io.inputs.scans import Scan
from lfibids.settings import Settings
from lfibids.workflows.methods import (
    describe_fibers,
    describe_microstructure,
    describe_noise,
    describe_outputs,
    methods_text,
)
from lfibids.workflows.nodes import (
    CHAIN_FIELDS,
    FIT_FIELDS,
    as_input,
    connect_graphs,
    connect_in_chain,
    end_node,
    make_node,
    stage_nodes,
)


def init_fit_wf(scan: Scan, output_dir: Path, settings: Settings, *, name: str = "fit_wf") -> Any:
    """Build the graph that fits a scan and writes its derivatives.

    Parameters
    ----------
    scan : Scan
        The files to read, and the entities that name the outputs.
    output_dir : Path
        The root of the derivative dataset.
    settings : Settings
        All choices of the fit.
    name : str
        The graph's name, which is also its work folder's.

    Returns
    -------
    LiterateWorkflow
        Its outputnode has the maps written, as `out_files`, and the `record`, `voxels` and
        `networks` from which further interfaces can go on.
    """
    workflow = LiterateWorkflow(name=name)
    noise_wf = init_noise_wf(scan, settings)
    networks = make_node(_networks_interface(settings), "networks", settings)
    fibers_wf = init_fibers_wf(settings)
    microstructure_wf = init_microstructure_wf(settings)
    # The bootstrap runs beside the microstructure, and here their arrays meet again.
    merge = Node(Merge(2), name="merge", run_without_submitting=True)
    workflow.connect(noise_wf, "outputnode.record", networks, "record")
    connect_graphs(workflow, noise_wf, fibers_wf, CHAIN_FIELDS)
    workflow.connect(networks, "networks", fibers_wf, "inputnode.networks")
    connect_graphs(workflow, fibers_wf, microstructure_wf, FIT_FIELDS)
    workflow.connect(fibers_wf, "outputnode.resampled", merge, "in1")
    workflow.connect(microstructure_wf, "outputnode.voxels", merge, "in2")

    destination = {"output_dir": str(output_dir), "scan": scan, "settings": settings}
    write = make_node(WriteDerivatives(**destination), "write", settings)
    summarise = make_node(Summarise(**destination), "summarise", settings)
    after_maps = [summarise, *_optional_outputs(destination, settings)]
    outputnode = end_node("outputnode", "out_files")
    workflow.connect(write, "out_files", outputnode, "out_files")
    named = {node.name: node for node in after_maps}
    for target in after_maps:
        # Resampling waits for the bundles, so that a scan is registered to a template only once.
        source = named.get("profile", write) if target.name == "resample" else write
        workflow.connect(source, "out_files", target, "maps")
    for target in (write, *after_maps, outputnode):
        workflow.connect(noise_wf, "outputnode.record", target, "record")
        workflow.connect(merge, "out", target, "voxels")
        workflow.connect(networks, "networks", target, "networks")

    workflow.__postdesc__ = describe_outputs(settings.outputs)
    summarise.inputs.methods = methods_text(workflow)
    return workflow


def init_noise_wf(scan: Scan, settings: Settings, *, name: str = "noise_wf") -> Any:
    """Load, mask and repair the scan, find its noise level, and apply further corrections."""
    noise = settings.noise
    series = _series_inputs(scan, settings)
    model = _model_inputs(settings)
    source = str(scan.series[0].dwi)
    estimate = interfaces.EstimateNoise(
        **model,
        sigma=as_input(noise.sigma),
        estimator=noise.estimator,
        noise_model=noise.model,
        denoised=scan.denoised if noise.denoised == "auto" else noise.denoised,
        source=source,
    )
    if noise.model == "auto" and scan.entities.get("part") == "real":
        estimate.inputs.trait_set(noise_model="gaussian", reason="the image is a real part")
    steps: dict[Stage, Step] = {
        Stage.LOAD: interfaces.LoadDwi(**series, mask=as_input(scan.mask)),
        Stage.REPAIR: interfaces.RepairScan(**model, correct=noise.repair, source=source),
        Stage.ESTIMATE_NOISE: estimate,
    }
    if noise.denoise == "mppca":
        steps[Stage.DENOISE] = interfaces.Denoise(**series)
    if scan.grad_dev:
        grad_dev = str(scan.grad_dev)
        steps[Stage.CORRECT_GRADIENTS] = interfaces.CorrectGradients(**model, grad_dev=grad_dev)

    workflow = LiterateWorkflow(name=name)
    workflow.__desc__ = describe_noise(scan, noise)
    connect_in_chain(workflow, [*stage_nodes(steps, settings), end_node("outputnode")])
    return workflow


def init_fibers_wf(settings: Settings, *, name: str = "fibers_wf") -> Any:
    """Find fiber counts and directions. The outputnode's `resampled` adds the bootstrap."""
    steps = {
        Stage.FIT_HARMONICS: interfaces.FitHarmonics(),
        Stage.ESTIMATE_ODF: interfaces.EstimateOdf(),
        Stage.REFINE_FIBERS: interfaces.RefineFibers(),
    }
    outputnode = end_node("outputnode", "resampled")
    workflow = _chain_with_networks(name, steps, outputnode, settings)
    workflow.__desc__ = describe_fibers(settings)

    method = settings.method
    refine = workflow.get_node(Stage.REFINE_FIBERS.value)
    if method.bootstrap == 0:
        workflow.connect(refine, "voxels", outputnode, "resampled")
        return workflow
    interface = interfaces.Bootstrap(bootstrap=as_input(method.bootstrap), seed=method.seed)
    bootstrap = make_node(interface, Stage.BOOTSTRAP.value, settings)
    connect_in_chain(workflow, [refine, bootstrap])
    workflow.connect(workflow.get_node("inputnode"), "networks", bootstrap, "networks")
    workflow.connect(bootstrap, "voxels", outputnode, "resampled")
    return workflow


def init_microstructure_wf(settings: Settings, *, name: str = "microstructure_wf") -> Any:
    """Find each fiber's parameters, with their highest density regions."""
    method = settings.method
    steps = {
        Stage.DEMIX: interfaces.Demix(),
        Stage.SAMPLE_POSTERIOR: interfaces.SamplePosterior(
            samples=method.samples, seed=method.seed, hdr_level=method.hdr_level
        ),
    }
    workflow = _chain_with_networks(name, steps, end_node("outputnode"), settings)
    workflow.__desc__ = describe_microstructure(settings)
    return workflow


def _chain_with_networks(
    name: str, steps: Mapping[Stage, Step], outputnode: Node, settings: Settings
) -> Any:
    """A graph of stages in a row, each of which also gets the inputnode's networks."""
    workflow = LiterateWorkflow(name=name)
    inputnode = end_node("inputnode")
    later_nodes = [*stage_nodes(steps, settings), outputnode]
    connect_in_chain(workflow, [inputnode, *later_nodes])
    for target in later_nodes:
        workflow.connect(inputnode, "networks", target, "networks")
    return workflow


def _optional_outputs(destination: Mapping[str, Any], settings: Settings) -> list[Node]:
    outputs = settings.outputs
    nodes = []
    if outputs.tractography:
        nodes.append(make_node(Track(**destination), "track", settings))
    if outputs.tracts or outputs.atlas:
        nodes.append(make_node(ProfileTracts(**destination), "profile", settings))
    if outputs.spaces:
        nodes.append(make_node(ResampleToTemplates(**destination), "resample", settings))
    return nodes


def _networks_interface(settings: Settings) -> Step:
    return interfaces.ObtainNetworks(
        **_model_inputs(settings),
        folders=[str(folder) for folder in settings.training.folders],
        effort=as_input(settings.training.effort),
    )


def _model_inputs(settings: Settings) -> dict[str, Any]:
    """The inputs of every interface that needs the tissue model."""
    training = settings.training
    return {
        "model": training.model,
        "model_revision": as_input(training.revision),
        "prior": as_input(training.prior),
    }


def _series_inputs(scan: Scan, settings: Settings) -> dict[str, Any]:
    """The inputs of every interface that reads the scan's files. A list has one item a series."""
    # A list cannot hold an unset item, so the defaults are written out.
    shapes = [LINEAR if series.bshape is None else series.bshape for series in scan.series]
    echo_times = [series.echo_time or UNKNOWN_ECHO_TIME for series in scan.series]
    return {
        "dwi": [str(series.dwi) for series in scan.series],
        "bval": [str(series.bval) for series in scan.series],
        "bvec": [str(series.bvec) for series in scan.series],
        "frame": [series.frame for series in scan.series],
        "bshape": [as_input(shape) for shape in shapes],
        "echo_time": [as_input(echo_time) for echo_time in echo_times],
        "b0_threshold": settings.selection.b0_threshold,
        "shells": list(settings.selection.shells),
        "bvalue_scaling": settings.selection.bvalue_scaling,
    }
