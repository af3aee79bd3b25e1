"""`lfibids-fetch`: download what a run would, for jobs that will have no network."""

import argparse
import logging

from lfibids.cli.command import run_command
from lfibids.cli.parser import Parser
from lfibids.errors import MissingInputError, UsageError

logger = logging.getLogger(__name__)


def build_parser() -> Parser:
    parser = Parser(
        "lfibids-fetch",
        "Download the atlas and the templates that a run with the same options needs, into "
        "DIPY_HOME and TEMPLATEFLOW_HOME. Run it where there is a network, as on a login node.",
    )
    group = parser.add_argument_group("what to fetch")
    group.add_argument(
        "--atlas", metavar="FOLDER", help="hcp842, or an atlas of your own, for its template"
    )
    group.add_argument("--atlas-space", metavar="SPACE", help="the atlas's template")
    group.add_argument(
        "--output-spaces", nargs="+", default=[], metavar="SPACE", help="templates, with any cohort"
    )
    return parser


def main(arguments: list[str] | None = None) -> int:
    return run_command(build_parser(), _run, arguments)


def _run(options: argparse.Namespace) -> int:
    from lfibids.io.inputs.atlas import open_atlas
    from lfibids.io.inputs.templates import find_template, find_white_matter

    if not (options.atlas or options.output_spaces):
        raise UsageError("there is nothing to fetch. Give --atlas or --output-spaces")
    labels = []
    if options.atlas:
        atlas = open_atlas(options.atlas, options.atlas_space, [])
        logger.info("%s has %d files in %s", atlas.name, len(atlas.files), atlas.files[0].parent)
        labels.append(atlas.space)
    for request in options.output_spaces:
        space = find_template(request)
        if space.template is None:
            raise UsageError(f"{space.name} has cohorts. Name each, as in {space.name}:cohort-1")
        logger.info("The grid of %s is %s", request, space.template)
        labels.append(space.name)
    for label in dict.fromkeys(labels):
        try:
            logger.info("Scans can be registered to %s", find_white_matter(label))
        except MissingInputError as error:
            logger.warning("Only scans with a transform to %s can use it: %s", label, error)
    return 0
