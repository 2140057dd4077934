"""`idfit inspect`, and both commands on a URL."""

import re
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from importlib import import_module
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot

from idfit.events.formats.root.tree import TreeTable


@pytest.fixture
def tree(tmp_path, detector):
    def write(**more):
        tracks = detector(3000)
        with uproot.recreate(tmp_path / "a.root") as file:
            file.mktree(
                "T", {**more, "trk_p": tracks["p"], "trk_dEdx": tracks["dedx"], "gid": tracks["event"]}
            )
        return tmp_path / "a.root"

    return write


def test_the_likely_columns_lead_and_the_rest_is_on_request(tree, command):
    path = tree(**{f"var{i}": np.full(3000, i) for i in range(200)})
    status, text = command("inspect", path)
    lines = text.splitlines()
    assert status == 0 and len(lines) < 40 and "183 more columns; --all" in text
    assert "signal trk_dEdx against trk_p in T: bands of pi, K, p" in lines[3] and "event id gid" in text
    assert re.search(r"first entries\n  trk_dEdx .*\n  trk_p .*\n  gid .* 0 to 149\n", text)
    assert re.search(r"\n  var199 .* 199 to 199\n", command("inspect", path, "--all")[1])


@pytest.mark.parametrize("fault", [KeyError, MemoryError])
@pytest.mark.parametrize("method", ["type_of", "column"])
def test_one_branch_never_spoils_the_rest(tree, command, monkeypatch, method, fault):
    sound = getattr(TreeTable, method)

    def broken(table, name, *rest):
        if name == "dEdx":
            raise fault(name)
        return sound(table, name, *rest)

    monkeypatch.setattr(TreeTable, method, broken)
    status, text = command("inspect", tree(dEdx=np.arange(3000.0)))
    assert status == 0 and re.search(r"\n  dEdx .*(cannot be read|unknown type)", text)
    assert "1. signal trk_dEdx" in text


def test_branches_of_classes_are_never_decoded(tree, command, monkeypatch):
    read, type_of, head = [], TreeTable.type_of, TreeTable.head
    monkeypatch.setattr(
        TreeTable, "type_of", lambda t, name: "DataVector<Hit>" if name == "dEdx" else type_of(t, name)
    )
    monkeypatch.setattr(TreeTable, "head", lambda t, names, size: read.extend(names) or head(t, names, size))
    assert command("inspect", tree(dEdx=np.arange(3000.0)), "--all")[0] == 0
    assert "trk_p" in read and "dEdx" not in read


def test_lists_and_text(tmp_path, command):
    ak.to_parquet(ak.Array({"x": [[1.5, 2.5], []], "name": ["a", "b"]}), tmp_path / "a.parquet")
    assert re.search(r"\n  x .* jagged +1.5 to 2.5\n", command("inspect", tmp_path / "a.parquet")[1])
    (tmp_path / "a.csv").write_text('u,"v\x1b[2J",w\n1.5,2.5,text\n')
    status, text = command("inspect", tmp_path / "a.csv")
    assert status == 0 and "\x1b" not in text and re.search(r"\n  w +text", text) and "Nothing here" in text


class _Ranges(SimpleHTTPRequestHandler):
    def do_GET(self):
        whole = Path(self.translate_path(self.path)).read_bytes()
        first, last = map(int, re.findall(r"\d+", self.headers["Range"]))
        part = whole[first : last + 1]
        self.send_response(206)
        self.send_header("Content-Range", f"bytes {first}-{first + len(part) - 1}/{len(whole)}")
        self.send_header("Content-Length", str(len(part)))
        self.end_headers()
        self.wfile.write(part)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(_Ranges, directory=tmp_path)) as serving:
        thread = threading.Thread(target=serving.serve_forever, args=(0.01,))
        thread.start()
        yield f"127.0.0.1:{serving.server_port}"
        serving.shutdown()
        thread.join()


def test_urls(tree, server, command, init):
    url = f"http://{server}/{tree().name}"
    assert "1. signal trk_dEdx" in command("inspect", url)[1]
    assert init(url)[1]["input"]["files"] == [url]


@pytest.mark.parametrize("name", ["inspect", "init"])
def test_a_url_without_its_package_names_it(server, command, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "fsspec_xrootd", None)
    monkeypatch.delitem(import_module("fsspec.registry")._registry, "root", raising=False)
    status, text = command(name, f"root://{server}//a.root")
    assert status == 1 and "fsspec-xrootd" in text
