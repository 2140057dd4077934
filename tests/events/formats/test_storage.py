"""Files behind URLs, and failures that are no damage."""

import errno
import re
import threading
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import awkward as ak
import fsspec
import pytest
import uproot

from idfit.events import InputError, read, read_histogram
from idfit.events.errors import UnreadableError
from idfit.events.formats import storage

ROWS = {"gid": [1, 1, 2], "x": [4, 5, 6]}


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The URL of a server on this machine for `tmp_path`. Under /whole/ it ignores ranges."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            path = tmp_path / self.path.rpartition("/")[2]
            if not path.exists():
                return self.send_error(404)
            data, asked = path.read_bytes(), re.findall(r"\d+", self.headers.get("Range", ""))
            if ranged := bool(asked) and "/whole/" not in self.path:
                span, data = f"bytes {'-'.join(asked)}/{len(data)}", data[int(asked[0]) : int(asked[1]) + 1]
            self.send_response(206 if ranged else 200)
            self.send_header("Content-Length", str(len(data)))
            if ranged:
                self.send_header("Content-Range", span)
            self.end_headers()
            return self.wfile.write(data if self.command == "GET" else b"")

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("name", ["a.root", "a.rntuple", "a.parquet", "a.csv"])
def test_every_format_is_read_from_a_url(served, store, files, read_signal, name):
    path = store(name, ROWS, step=1)
    fsspec.filesystem("memory").pipe(f"/{name}", path.read_bytes())
    for url in (f"{served}/{name}", f"memory://{name}", path.as_uri()):
        assert read_signal(files(url, event="gid")) == [[4, 5], [6]]


def test_a_histogram_is_read_from_a_url(served, tmp_path):
    with uproot.recreate(tmp_path / "h.root") as file:
        file["h"] = ak.to_numpy([3.0, 4.0]), ak.to_numpy([0.0, 1.0, 2.0])
    assert read_histogram(f"{served}/h.root", "h").values().tolist() == [3, 4]


@pytest.mark.parametrize(
    ("url", "message"),
    [("{}/whole/b.root", "does not send parts of a file"), ("{}/absent.root", "cannot be accessed")],
)
def test_a_file_out_of_reach_is_not_skipped(served, store, files, binning, url, message):
    paths = [store("a.root", ROWS), url.format(served)]
    store("b.root", ROWS)
    with pytest.raises(InputError, match=message) as caught:
        read(files(paths, event="gid", skip_unreadable=True), binning())
    assert "damaged" not in str(caught.value)


def test_a_missing_package_is_named(monkeypatch):
    def lacking(protocol):
        raise ImportError(protocol)

    monkeypatch.setattr(fsspec, "get_filesystem_class", lacking)
    with pytest.raises(InputError, match="pip install fsspec-xrootd"):
        storage.open_storage("root://127.0.0.1//a.root")


@pytest.mark.parametrize("successes", [0, 2, 5])
def test_a_failing_disk_is_not_damage(store, files, read_signal, monkeypatch, successes):
    paths = [store(name, ROWS) for name in ("a.root", "b.root")]
    local, calls = vars(storage)["_Local"], iter(range(successes))
    sound = vars(local)["_read"]

    def failing(self, ranges):
        if self.name.endswith("b.root") and next(calls, None) is None:
            raise OSError(errno.EIO, "Input/output error")
        return sound(self, ranges)

    monkeypatch.setattr(local, "_read", failing)
    with pytest.raises(InputError, match=r"b\.root cannot be accessed .*Input/output error") as caught:
        read_signal(files(paths, event="gid", skip_unreadable=True))
    assert not isinstance(caught.value, UnreadableError)


def test_a_sound_file_without_trees_is_not_skipped(store, files, read_signal, tmp_path):
    uproot.recreate(tmp_path / "empty.root").close()
    with pytest.raises(InputError, match="has no tree"):
        read_signal(
            files([store("a.root", ROWS), tmp_path / "empty.root"], event="gid", skip_unreadable=True)
        )


def test_a_short_read_of_a_local_file_is_completed(tmp_path, monkeypatch):
    (tmp_path / "bytes").write_bytes(content := bytes(range(200)))
    monkeypatch.setattr(
        storage.os, "pread", lambda _, size, start: content[start : start + size // 2], raising=False
    )
    with closing(storage._Local(str(tmp_path / "bytes"))) as file:
        assert file.read([(10, 50), (190, 300)]) == [content[10:50], content[190:]]
