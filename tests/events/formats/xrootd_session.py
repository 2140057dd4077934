"""Reads from a real XRootD server that then hangs. test_storage.py runs this where only loopback exists."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

from idfit import events
from idfit.events.reading.columns import read_columns

folder = Path(sys.argv[1])
subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
(folder / "server.cfg").write_text(
    f"all.export /\noss.localroot {folder}\nall.adminpath {folder}\nall.pidpath {folder}\n"
)
# The server refuses to run as root, which this process seems to be within its namespace.
as_user = ["unshare", "--user", "--map-user=1000", "--map-group=1000"]
command = [*as_user, "xrootd", "-p", "1094", "-I", "v4", "-c", str(folder / "server.cfg")]
server = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def outcome(pattern):
    try:
        source = events.Source.from_files(f"root://127.0.0.1:1094//data/{pattern}")
        return read_columns(source, ["x"])["x"].tolist()
    except events.InputError as error:
        return str(error)


try:
    for _ in range(100):
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", 1094)) == 0:
                break
        time.sleep(0.1)
    found = {pattern: outcome(pattern) for pattern in ("part*.root", "files.txt", "absent.root")}
    os.kill(server.pid, signal.SIGSTOP)
    found["hung"] = outcome("part1.root")
finally:
    server.kill()
    server.wait()
print(json.dumps(found))
