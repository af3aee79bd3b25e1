"""From parsed options to a run whose own files and folders have been checked."""

import argparse
import logging
import os
from pathlib import Path

import torch

from lfibids.errors import UsageError
from lfibids.io.formats.images import open_image
from lfibids.io.inputs.atlas import open_atlas
from lfibids.io.inputs.bundle_names import stated_entities
from lfibids.io.inputs.plugins import read_plugin
from lfibids.io.inputs.priors import read_prior
from lfibids.io.inputs.templates import find_template
from lfibids.io.outputs.dataset import (
    describe_dataset,
    refuse_inside,
    require_writable,
    write_bidsignore,
)
from lfibids.io.outputs.summaries import other_revisions
from lfibids.physics.models import get_model
from lfibids.resources import available_cpus, available_memory
from lfibids.settings import Atlas, Method, Noise, Outputs, Selection, Settings, Training
from lfibids.training.store import default_folder
from lfibids.workflows.execution import Plugin
from lfibids.workflows.participants import Run

_THREADS_A_SUBJECT = 8


def plan_run(options: argparse.Namespace, subjects: int, inputs: list[Path]) -> Run:
    """`inputs` are the datasets that are read, and never written to; the last is the source."""
    output = options.output_dir
    cpus = options.nprocs or available_cpus()
    threads = min(options.omp_nthreads or max(_THREADS_A_SUBJECT, cpus // subjects), cpus)
    # Under a read-only HOME, the networks go beside the results.
    folders = (options.model_dir or Path(os.path.abspath(default_folder())), output / "networks")
    settings = Settings(
        Method(options.samples, options.bootstrap, options.hdr_level, options.random_seed),
        Selection(options.b0_threshold, tuple(options.shells), options.bvalue_scaling),
        Noise(
            options.noise_sigma,
            options.noise_estimator,
            options.noise_model,
            options.denoise,
            not options.no_repair,
            options.denoised,
        ),
        Training(
            options.model, options.prior, folders, options.training_effort, options.model_revision
        ),
        Outputs(
            options.save_odf,
            options.save_samples,
            tuple(map(find_template, dict.fromkeys(options.output_spaces))),
            tuple(options.tracts),
            options.max_streamlines,
            options.tractography,
            _atlas(options),
            tuple(options.bundles),
        ),
        threads,
        checked_device(options.device),
    )
    model = get_model(options.model, read_prior(options.prior), options.model_revision)
    for bundle in options.tracts:
        if subjects > 1 and bundle.is_file() and "sub" not in stated_entities(bundle):
            raise UsageError(
                f"{bundle} names no subject, and streamlines fit only one. Put sub-<label>_ in its "
                "name or its folders, or choose its subject with --participant-label"
            )
    if options.grad_dev and subjects > 1:
        raise UsageError(
            f"{options.grad_dev} holds for one head in one place. Choose its subject with "
            "--participant-label"
        )
    if isinstance(options.noise_sigma, Path):
        open_image(options.noise_sigma)
    memory, plugin = options.mem or available_memory(), None
    if options.use_plugin:
        name, arguments = read_plugin(options.use_plugin)
        limits = {"n_procs": cpus, "memory_gb": memory / 2**30, "raise_insufficient": False}
        plugin = Plugin(name, limits | arguments if name == "MultiProc" else arguments)

    refuse_inside(output, inputs, "the output folder")
    refuse_inside(folders[0], inputs, "the folder of networks")
    if options.work_dir:
        refuse_inside(options.work_dir, inputs, "the work folder")
        require_writable(options.work_dir)
    name = "lfibids: fiber-specific microstructure"
    describe_dataset(output, name, "lfibids", inputs[-1] if inputs else None)
    write_bidsignore(output)
    if others := other_revisions(output, model):
        logging.getLogger(__name__).warning(
            "%s holds fits of another revision of %s, as for sub-%s, and this run is revision %d. "
            "Their values are not comparable: fit every subject again, or keep to the study's "
            "revision with --model-revision",
            *(output, model.name, others[0], model.revision),
        )
    return Run(
        output,
        settings,
        processes=max(1, cpus // threads),
        memory=memory,
        work=options.work_dir,
        plugin=plugin,
        merge_runs=getattr(options, "merge_runs", False),
        write_graph=options.write_graph,
        report=not options.no_report,
        verbosity=options.verbose,
        overwrite=options.overwrite,
    )


def _atlas(options: argparse.Namespace) -> Atlas | None:
    if options.atlas and options.tracts:
        raise UsageError("--atlas and --tracts are two sources of bundles. Give one of them")
    if options.atlas_space and not options.atlas:
        raise UsageError("--atlas-space describes an atlas. Give --atlas too")
    if options.bundles and not (options.atlas or options.tracts):
        raise UsageError("--bundles chooses among the bundles of --atlas or --tracts. Give one")
    return (
        open_atlas(options.atlas, options.atlas_space, options.bundles) if options.atlas else None
    )


def checked_device(device: str) -> str:
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).split("\n")[0][:120]
        raise UsageError(f"torch cannot use --device {device} ({reason}). Use cpu") from error
    return device
