"""The graph that fits one scan."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from lfibids import interfaces  # isort: skip  (first, because it keeps Nipype off the network)
from nipype.interfaces.utility import IdentityInterface, Merge
from nipype.pipeline.engine import Node
from niworkflows.engine.workflows import LiterateWorkflow

from lfibids.interfaces.bundles import ProfileTracts
from lfibids.interfaces.derivatives import WriteDerivatives
from lfibids.interfaces.findings import ResampleToTemplates, Summarise, Track
from lfibids.io.inputs.scans import Scan
from lfibids.settings import Settings
from lfibids.workflows.methods import (
    describe_fibers,
    describe_findings,
    describe_microstructure,
    describe_noise,
    methods_text,
)

CHAIN = ("record", "voxels")
FITTED = (*CHAIN, "networks")


def init_fit_wf(scan: Scan, output_dir: Path, settings: Settings, *, name: str = "fit_wf") -> Any:
    """Fit `scan` and write its derivatives.

    The outputnode has the `out_files` written, and the `record`, `voxels` and `networks` from which
    further interfaces can go on.
    """
    workflow = LiterateWorkflow(name=name)
    noise_wf = init_noise_wf(scan, settings)
    fibers_wf, microstructure_wf = init_fibers_wf(settings), init_microstructure_wf(settings)
    training = settings.training
    networks = node(
        interfaces.ObtainNetworks(
            **_model(settings),
            folders=list(map(str, training.folders)),
            **_given(effort=training.effort),
        ),
        "networks",
        settings,
    )
    merge = Node(Merge(2), name="merge", run_without_submitting=True)
    where = {"output_dir": str(output_dir), "scan": scan, "settings": settings}
    write = node(WriteDerivatives(**where), "write", settings)
    outputnode = _ends("outputnode", "out_files")

    workflow.connect(
        [
            (noise_wf, networks, [("outputnode.record", "record")]),
            (noise_wf, fibers_wf, _between(CHAIN)),
            (networks, fibers_wf, [("networks", "inputnode.networks")]),
            (fibers_wf, microstructure_wf, _between(FITTED)),
            (fibers_wf, merge, [("outputnode.resampled", "in1")]),
            (microstructure_wf, merge, [("outputnode.voxels", "in2")]),
            (write, outputnode, [("out_files", "out_files")]),
        ]
    )
    outputs = settings.outputs
    wanted = {
        "summarise": (Summarise, True),
        "track": (Track, outputs.tractography),
        "profile": (ProfileTracts, outputs.tracts or outputs.atlas),
        "resample": (ResampleToTemplates, outputs.spaces),
    }
    findings = [node(step(**where), label, settings) for label, (step, on) in wanted.items() if on]
    for target in findings:
        workflow.connect(write, "out_files", target, "maps")
    for target in (write, *findings, outputnode):
        workflow.connect(noise_wf, "outputnode.record", target, "record")
        workflow.connect(merge, "out", target, "voxels")
        workflow.connect(networks, "networks", target, "networks")
    workflow.__postdesc__ = describe_findings(outputs)
    findings[0].inputs.methods = methods_text(workflow)
    return workflow


def init_noise_wf(scan: Scan, settings: Settings, *, name: str = "noise_wf") -> Any:
    """Load, mask and repair the scan, find its noise level, and apply further corrections."""
    workflow, noise = LiterateWorkflow(name=name), settings.noise
    workflow.__desc__ = describe_noise(scan, noise)
    series: dict[str, Any] = {
        key: [str(getattr(one, key)) for one in scan.series]
        for key in ("dwi", "bval", "bvec", "frame")
    }
    for key, default in (("bshape", 1.0), ("echo_time", 0.0)):
        values = (getattr(one, key) for one in scan.series)
        series[key] = [default if x is None else _plain(x) for x in values]
    series |= asdict(settings.selection) | {"shells": list(settings.selection.shells)}
    load = interfaces.LoadDwi(**series, **_given(mask=scan.mask))
    estimate = interfaces.EstimateNoise(
        **_model(settings),
        **_given(sigma=noise.sigma),
        estimator=noise.estimator,
        noise_model=noise.model,
        denoised=scan.denoised if noise.denoised == "auto" else noise.denoised,
        source=series["dwi"][0],
    )
    if noise.model == "auto" and scan.entities.get("part") == "real":
        estimate.inputs.trait_set(noise_model="gaussian", reason="the image is a real part")
    repair = interfaces.RepairScan(
        **_model(settings), correct=noise.repair, source=series["dwi"][0]
    )
    steps = {"load": load, "repair": repair, "estimate": estimate}
    if noise.denoise == "mppca":
        # σ is measured first: denoising hides the noise that remains in the signal's own patterns.
        steps["denoise"] = interfaces.Denoise(**series)
    if scan.grad_dev:
        steps["gradients"] = interfaces.CorrectGradients(
            **_model(settings), grad_dev=str(scan.grad_dev)
        )
    nodes = [node(step, label, settings) for label, step in steps.items()]
    for source, target in zip(nodes, [*nodes[1:], _ends("outputnode")], strict=True):
        workflow.connect([(source, target, same(CHAIN))])
    return workflow


def init_fibers_wf(settings: Settings, *, name: str = "fibers_wf") -> Any:
    """Fiber counts and directions. The outputnode's `resampled` adds the bootstrap's arrays."""
    method = settings.method
    steps = {
        "harmonics": interfaces.FitHarmonics(),
        "odf": interfaces.EstimateOdf(),
        "refine": interfaces.RefineFibers(),
    }
    workflow = _chain(name, steps, settings, "resampled")
    workflow.__desc__ = describe_fibers(settings)
    last = workflow.get_node("refine")
    if method.bootstrap != 0:
        replicates = interfaces.Bootstrap(**_given(bootstrap=method.bootstrap), seed=method.seed)
        bootstrap = node(replicates, "bootstrap", settings)
        workflow.connect([(last, bootstrap, same(CHAIN))])
        workflow.connect(workflow.get_node("inputnode"), "networks", bootstrap, "networks")
        last = bootstrap
    workflow.connect(last, "voxels", workflow.get_node("outputnode"), "resampled")
    return workflow


def init_microstructure_wf(settings: Settings, *, name: str = "microstructure_wf") -> Any:
    """Each fiber's parameters, with their highest density regions."""
    method = settings.method
    sampling = {"samples": method.samples, "seed": method.seed}
    steps = {
        "demix": interfaces.Demix(),
        "sample": interfaces.SamplePosterior(**sampling, hdr_level=method.hdr_level),
    }
    workflow = _chain(name, steps, settings)
    workflow.__desc__ = describe_microstructure(settings)
    return workflow


def node(interface: Any, name: str, settings: Settings) -> Any:
    """A node that uses the threads and the device of `settings`."""
    if hasattr(interface.inputs, "device"):
        interface.inputs.device = settings.device
    return Node(interface, name=name, n_procs=settings.threads)


def _chain(name: str, steps: dict[str, Any], settings: Settings, *more_outputs: str) -> Any:
    workflow = LiterateWorkflow(name=name)
    inputnode = last = _ends("inputnode")
    nodes = [node(step, label, settings) for label, step in steps.items()]
    for target in (*nodes, _ends("outputnode", *more_outputs)):
        workflow.connect([(last, target, same(CHAIN))])
        workflow.connect(inputnode, "networks", target, "networks")
        last = target
    return workflow


def _ends(name: str, *more: str) -> Any:
    return Node(IdentityInterface(fields=["record", "voxels", "networks", *more]), name=name)


def same(fields: tuple[str, ...]) -> list[tuple[str, str]]:
    """Connections between fields of one name. Nipype keeps and extends the list, so it is new."""
    return [(field, field) for field in fields]


def _between(fields: tuple[str, ...]) -> list[tuple[str, str]]:
    return [(f"outputnode.{field}", f"inputnode.{field}") for field in fields]


def _given(**inputs: Path | float | None) -> dict[str, str | float]:
    """The inputs that have a value. Nipype takes the others as undefined."""
    return {name: _plain(value) for name, value in inputs.items() if value is not None}


def _plain(value: Path | float) -> str | float:
    return str(value) if isinstance(value, Path) else value


def _model(settings: Settings) -> dict[str, Any]:
    return {"model": settings.training.model} | _given(
        prior=settings.training.prior, model_revision=settings.training.revision
    )
