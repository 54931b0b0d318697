"""What the batch system and the machine allow: time and memory."""

import contextlib
import math
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

from nh_mpi.errors import InputError
from nh_mpi.options import duration


def slurm_seconds_left() -> float:
    """Until the run should have ended, with a margin for the job script; infinite outside SLURM."""
    job, end, left = os.environ.get("SLURM_JOB_ID", ""), os.environ.get("SLURM_JOB_END_TIME", ""), math.inf
    if end.isdigit():
        left = int(end) - time.time()
    if job.isdigit() and not 0 < left < math.inf:  # before SLURM 23.02, or after the limit was raised
        with contextlib.suppress(OSError, subprocess.SubprocessError, InputError):
            command = ["squeue", "--noheader", "--jobs", job, "--format", "%A %L"]
            answer = subprocess.run(command, capture_output=True, text=True, timeout=20).stdout.split()
            # The last task of an array shares its number with the whole array, so there may be several lines.
            left = duration("time left", dict(zip(answer[::2], answer[1::2], strict=False)).get(job))
    return left - min(max(0.05 * left, 10.0), 120.0, 0.5 * left) if 0 < left < math.inf else math.inf


def _table(path: str | Path) -> dict[str, int]:
    """The lines "name number ..." of a kernel file."""
    try:
        lines = [line.split() for line in Path(path).read_text().splitlines()]
    except OSError:
        return {}
    return {words[0].rstrip(":"): int(words[1]) for words in lines if len(words) > 1 and words[1].isdigit()}


def _cgroup_room() -> float:
    """The least room in this process's control group and those above it. Cached files do not count as used."""
    room = math.inf
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                limit, used = ("memory.limit_in_bytes", "total_rss") if controllers else ("memory.max", "anon")
                for each in (Path(group), *Path(group).parents):
                    folder = Path(f"/sys/fs/cgroup/{controllers}{each}")
                    with contextlib.suppress(OSError, ValueError):
                        room = min(
                            room, int((folder / limit).read_text()) - _table(folder / "memory.stat").get(used, 0)
                        )
    return room


def memory_room(limit: int | None) -> float:
    """The bytes that this process may still take."""
    status = _table("/proc/self/status")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    resident = 1024 * status["VmRSS"] if status else peak
    rooms = [
        _cgroup_room(),
        1024 * _table("/proc/meminfo").get("MemAvailable", math.inf),
        (limit or math.inf) - resident,
    ]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY and status:
        rooms.append(address_space - 1024 * status["VmSize"] - (128 << 20))
    granted = os.environ.get("SLURM_MEM_PER_NODE", "")
    if granted.isdigit() and int(granted):
        rooms.append((int(granted) << 20) - resident)
    return min(rooms)
