"""A worker's peak memory as the paths grow. Linux only."""

import re
from pathlib import Path

from benchmarks.common import show
from tests.processes import Service
from tests.support import ASIAN_MODEL, asian


def peak_megabytes(pid="self"):
    return int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


def main():
    rows = []
    with Service(workers=2) as service:
        for paths in (10**7, 10**8):
            request = {
                "model": ASIAN_MODEL,
                "product": asian(),
                "technique": "plain",
                "paths": paths,
                "max_seconds": 600,
            }
            job_id = service.submit(request)
            while not service.job(job_id, wait=60).ended:
                pass
            peak = max(peak_megabytes(worker.pid) for worker in service.worker_processes())
            rows.append((f"{service.result(job_id).paths:,}", peak))
    show("Peak resident memory of a worker, 52-fixing Asian", ["paths", "MB"], rows)


if __name__ == "__main__":
    main()
