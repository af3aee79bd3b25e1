"""The download of hcp842, from a server on this machine that has the archive's real file names."""

import functools
import hashlib
import http.server
import inspect
import shutil
import threading
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from dipy.data import fetcher

from lfibids import LfibidsError
from lfibids.cli.fetch import main as fetch
from lfibids.io.formats.images import Grid
from lfibids.io.formats.streamlines import write_trk
from lfibids.io.inputs import hcp842, templates
from lfibids.io.inputs.atlas import open_atlas

PAIRED = (
    "AF AR AST C CB CNII CNIII CNIV CNV CNVII CNVIII CS CST CT CTT DLF EMC FPT ICP IFOF ILF LL "
    "MdLF ML MLF OPT OR PPT RST SLF STT TPT UF VOF"
)
SINGLE = "AC CC CC_ForcepsMajor CC_ForcepsMinor CCMid F_L_R MCP PC SCP V"
NAMES = sorted([f"{x}_{side}" for x in PAIRED.split() for side in "LR"] + SINGLE.split())


class Server(http.server.ThreadingHTTPServer):
    requests = 0


class Handler(http.server.SimpleHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        time.sleep(0.2)  # so that jobs overlap
        super().do_GET()

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    (served := tmp_path / "served").mkdir()
    write_trk(tmp_path / "one.trk", Grid((9, 9, 9), np.eye(4)), [np.eye(3), 2 * np.eye(3)])
    members = [f"bundles/{name}" for name in [*NAMES, "IF0F_R"]] + ["whole_brain/whole_brain_MNI"]
    with zipfile.ZipFile(served / "13638644", "w") as archive:
        for member in members:
            archive.write(tmp_path / "one.trk", f"Atlas_80_Bundles/{member}.trk")
    with Server(("127.0.0.1", 0), functools.partial(Handler, directory=served)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        server.archive, server.home = served / "13638644", tmp_path / "dipy/bundle_atlas_hcp842"
        monkeypatch.setattr(hcp842, "URL", f"http://127.0.0.1:{server.server_port}/13638644")
        monkeypatch.setattr(hcp842, "MD5", hashlib.md5(server.archive.read_bytes()).hexdigest())
        monkeypatch.setattr(fetcher, "_get_mirror_url", lambda url: None)
        monkeypatch.setattr(fetcher, "time", type("NoWaiting", (), {"sleep": lambda _: None}))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("DIPY_HOME", str(tmp_path / "dipy"))
        yield server
        server.shutdown()


def names():
    return sorted(path.stem for path in open_atlas("hcp842", None, []).files)


def test_the_address_and_the_checksum_are_dipys():
    source = inspect.getsource(fetcher)
    declaration = source.split("fetch_bundle_atlas_hcp842 = ")[1].split("unzip")[0]
    assert all(f'"{x}"' in declaration for x in (hcp842.MD5, hcp842.URL[:-8], hcp842.URL[-8:]))


def test_jobs_at_once_download_it_once_and_each_see_all_of_it(server):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda _: names(), range(4))) == [NAMES] * 4
    assert server.requests == 1


def test_what_a_killed_unpacking_left_is_mended_from_the_archive(server):
    server.home.mkdir(parents=True)
    shutil.copy(server.archive, server.home / "Atlas_80_Bundles.zip")
    with zipfile.ZipFile(server.archive) as archive:
        archive.extractall(server.home)
    cut = server.home / "Atlas_80_Bundles/bundles/VOF_R.trk"
    cut.write_bytes(cut.read_bytes()[:1040])
    assert (names(), server.requests) == (NAMES, 0)


def test_a_copy_without_its_archive_serves_only_if_it_is_whole(server):
    with zipfile.ZipFile(server.archive) as archive:
        archive.extractall(server.home)
    assert (names(), server.requests) == (NAMES, 0)
    (server.home / "Atlas_80_Bundles/bundles/V.trk").unlink()
    assert (names(), server.requests) == (NAMES, 1)


def test_a_download_that_is_cut_short_leaves_no_atlas_and_can_be_repeated(server):
    whole = server.archive.read_bytes()
    server.archive.write_bytes(whole[:5000])
    with pytest.raises(LfibidsError, match="lfibids-fetch --atlas hcp842.*DIPY_HOME"):
        names()
    assert not list(server.home.rglob("*.trk"))
    server.archive.write_bytes(whole)
    assert names() == NAMES


def test_it_can_be_fetched_beforehand_with_its_template(server, monkeypatch):
    asked = []
    monkeypatch.setattr(templates, "_get_from_templateflow", lambda *words: asked.append(words))
    monkeypatch.delenv("LFIBIDS_TEMPLATEFLOW", raising=False)
    assert fetch(["--atlas", "hcp842"]) == 0
    assert asked == [("MNI152NLin2009cAsym", 2, "probseg", {"label": "WM"})]
    server.archive.unlink()
    assert (names(), server.requests) == (NAMES, 1)
    assert fetch([]) == 64
