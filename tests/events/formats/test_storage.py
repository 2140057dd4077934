"""Files behind URLs, and failures that are no damage."""

import errno
import json
import os
import re
import shutil
import subprocess
import sys
import threading
import time
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import awkward as ak
import fsspec
import pytest
import uproot

from idfit.events import InputError, read, read_histogram
from idfit.events.errors import UnreadableError
from idfit.events.formats import remote, storage

ROWS = {"gid": [1, 1, 2], "x": [4, 5, 6]}


@pytest.fixture
def requests():
    """The paths that the server was asked for."""
    return []


@pytest.fixture
def failures():
    """By the number of a request from 1: the status with which it fails, or "silence"."""
    return {}


@pytest.fixture
def served(tmp_path, monkeypatch, requests, failures):
    """The URL of a server on this machine for `tmp_path`. Under /whole/ it ignores ranges."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            path = tmp_path / self.path.partition("?")[0].rpartition("/")[2]
            requests.append(self.path)
            if failure := failures.get(len(requests)):
                return time.sleep(2) if failure == "silence" else self.send_error(failure)
            if not path.exists():
                return self.send_error(404)
            links = (f'<a href="{each.name}">file</a>' for each in tmp_path.iterdir())
            data = "".join(links).encode() if path.is_dir() else path.read_bytes()
            asked = re.findall(r"\d+", self.headers.get("Range", ""))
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

    monkeypatch.setattr(remote, "_PAUSES", (0.01, 0.01))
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
def test_a_file_out_of_reach_is_not_skipped(served, store, files, binning, url, message, monkeypatch):
    paths = [store("a.root", ROWS), url.format(served)]
    monkeypatch.setattr(storage, "_BUFFER", 1000)
    store("b.root", ROWS)
    with pytest.raises(InputError, match=message) as caught:
        read(files(paths, event="gid", skip_unreadable=True), binning())
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize(("number", "status"), [(1, 503), (2, 429), (3, 502)])
def test_a_busy_server_is_asked_again(served, store, files, read_signal, failures, number, status, caplog):
    store("a.root", ROWS)
    failures |= {number: status, number + 1: status}
    assert read_signal(files(f"{served}/a.root", event="gid")) == [[4, 5], [6]]
    assert "Trying again" in caplog.text


def test_a_silent_server_is_given_up(served, store, files, read_signal, failures, monkeypatch):
    store("a.root", ROWS)
    monkeypatch.setattr(remote, "_SILENCE_SECONDS", 0.2)
    failures |= dict.fromkeys(range(2, 50), "silence")
    with pytest.raises(InputError, match=r"cannot be accessed \(it does not answer"):
        read_signal(files(f"{served}/a.root", event="gid", skip_unreadable=True))


def test_wildcards_and_lists_in_urls(served, store, files, tmp_path):
    for number in (10, 2):
        fsspec.filesystem("memory").pipe(
            f"/set/part{number}.root", store(f"part{number}.root", ROWS).read_bytes()
        )
    (tmp_path / "all.txt").write_text(f"part2.root\n{served}/part10.root\n")
    expected = (f"{served}/part2.root", f"{served}/part10.root")
    assert files(f"{served}/part*.root").files == files(f"{served}/all.txt?token=1").files == expected
    assert files("memory://set/*.root").files == ("memory:///set/part2.root", "memory:///set/part10.root")
    with pytest.raises(InputError, match="no file matches"):
        files(f"{served}/other*.root")


def test_inspecting_many_small_branches_takes_few_requests(served, store, command, requests):
    store("a.root", {f"column{number}": [1.0, 2.0] for number in range(200)})
    assert command("inspect", "--all", f"{served}/a.root")[0] == 0
    assert len(requests) < 20


def test_a_real_xrootd_server(store, tmp_path):
    pytest.importorskip("fsspec_xrootd")
    isolated = ["unshare", "--map-root-user", "--net"]
    if (
        not all(map(shutil.which, ("xrootd", "ip", "unshare")))
        or subprocess.run([*isolated, "true"]).returncode
    ):
        pytest.skip("this needs xrootd, ip and a network namespace")
    (tmp_path / "data").mkdir()
    for number in (1, 2):
        store(f"data/part{number}.root", {"x": [number, 10 * number]})
    (tmp_path / "data" / "files.txt").write_text("part2.root\n")
    session = [sys.executable, Path(__file__).with_name("xrootd_session.py"), tmp_path]
    environment = os.environ | {"IDFIT_TIMEOUT": "2"}
    done = subprocess.run([*isolated, *session], capture_output=True, text=True, env=environment, timeout=120)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    found = json.loads(done.stdout)
    assert (found["part*.root"], found["files.txt"]) == ([1, 10, 2, 20], [2, 20])
    assert "cannot be accessed" in found["absent.root"] and "cannot be accessed" in found["hung"]


def test_xrootd_with_tls_gets_advice_that_works():
    with pytest.raises(InputError, match="Write root://"):
        storage.open_storage("roots://127.0.0.1//a.root")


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
