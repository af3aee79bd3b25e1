import ast
import threading

import numpy as np

from lfibids.io.formats.array_files import load_arrays, save_arrays


def test_arrays_come_back_and_no_two_threads_parse_a_header(tmp_path, monkeypatch):
    rng, threads, parse = np.random.default_rng(0), set(), ast.literal_eval
    arrays = {
        "signal": rng.random((9, 4)),
        "large": rng.random((400_000, 2)),
        "flag": np.arange(9) > 4,
    }
    files = save_arrays(tmp_path, arrays, 4)

    def watched(text):
        threads.add(threading.current_thread())
        return parse(text)

    monkeypatch.setattr(ast, "literal_eval", watched)
    np.testing.assert_equal(load_arrays(files, None, 4), arrays)
    assert threads == {threading.current_thread()}
