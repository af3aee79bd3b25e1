"""Our interfaces in a graph of your own: fiber counts alone, with no microstructure.

python custom_graph.py DWI BVAL BVEC WORK_DIR
"""

import sys
from pathlib import Path

from nipype import Function, Node, Workflow

from lfibids.interfaces import EstimateNoise, EstimateOdf, FitHarmonics, LoadDwi, ObtainNetworks


def share_of_crossings(voxels: list) -> float:
    from lfibids.interfaces import load_arrays  # Nipype runs this function apart from its module

    count = load_arrays(voxels, ["count"])["count"]
    return float((count >= 2).sum() / (count >= 1).sum())


def main(dwi: Path, bval: Path, bvec: Path, work: Path) -> None:
    load = Node(LoadDwi(dwi=dwi, bval=bval, bvec=bvec), "load")
    noise, networks = Node(EstimateNoise(), "noise"), Node(ObtainNetworks(), "networks")
    harmonics, odf = Node(FitHarmonics(), "harmonics"), Node(EstimateOdf(), "odf")
    crossings = Node(Function(function=share_of_crossings), "crossings")

    graph = Workflow("fiber_counts", base_dir=str(work))
    # Later stages read the files of earlier ones, which Nipype must not tidy away.
    graph.config["execution"] = {"remove_unnecessary_outputs": "false"}
    for source, target in ((load, noise), (noise, harmonics), (harmonics, odf)):
        graph.connect([(source, target, [("record", "record"), ("voxels", "voxels")])])
    graph.connect(noise, "record", networks, "record")
    graph.connect(networks, "networks", harmonics, "networks")
    graph.connect(networks, "networks", odf, "networks")
    graph.connect(odf, "voxels", crossings, "voxels")

    done = {node.name: node for node in graph.run().nodes}
    print(
        f"Fibers cross in {done['crossings'].result.outputs.out:.0%} of the voxels that have any."
    )


if __name__ == "__main__":
    main(*(Path(argument).absolute() for argument in sys.argv[1:]))
