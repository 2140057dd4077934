"""The yardstick: read branches with uproot on two threads, and do nothing with them.

python benchmarks/read_only.py FILE BRANCH...
"""

import sys
from concurrent.futures import ThreadPoolExecutor

import uproot

with ThreadPoolExecutor(2) as pool, uproot.open(sys.argv[1], array_cache=None) as file:
    threads = {"decompression_executor": pool, "interpretation_executor": pool}
    for _ in file["tracks"].iterate(sys.argv[2:], step_size=8_000_000, library="np", **threads):
        pass
