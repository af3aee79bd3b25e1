"""AMICO's NODDI from file to file: `python -m benchmarks.peers.noddi DWI BVAL BVEC MASK FOLDER`.

Its kernels are kept in FOLDER, as our networks are in the store, so a second run only fits.
"""

import os
import sys

import amico

from lfibids.resources import available_cpus


def main(dwi: str, bval: str, bvec: str, mask: str, folder: str) -> None:
    os.makedirs(folder, exist_ok=True)
    scheme = amico.util.fsl2scheme(bval, bvec, os.path.join(folder, "dwi.scheme"))
    if not os.path.isdir(os.path.join(folder, "kernels")):
        amico.lut.precompute_rotation_matrices(12, 500)
    evaluation = amico.Evaluation(folder)
    evaluation.set_config("nthreads", available_cpus())
    evaluation.load_data(dwi, scheme, mask, b0_thr=50)
    evaluation.set_model("NODDI")
    evaluation.generate_kernels()
    evaluation.load_kernels()
    evaluation.fit()
    evaluation.save_results()


if __name__ == "__main__":
    main(*sys.argv[1:])
