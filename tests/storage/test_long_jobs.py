"""Result files of jobs that run for days, on file systems that falter."""

import errno
import os
import resource
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import launch_json, run_script, solve

import nh_mpi
from nh_mpi import InputError


def few_files():
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))


def split_into_parts(path, count):
    """As a killed run of release 0.1.0 leaves it: each part has one of the last rows, and a hit on the first row."""
    folder = Path(f"{path}.parts")
    folder.mkdir()
    with h5py.File(path, "r+") as main:
        columns = {name: column[...] for name, column in main["points"].items()}
        generation = main["run/generation"][()].decode().strip('"')
        for number in range(1, 1 + count):
            with h5py.File(folder / f"{generation}-{number:06d}.h5", "w") as part:
                for name, column in columns.items():
                    part[f"points/{name}"] = column[number - 1 - count :][:1]
                part["changes/row"], part["changes/hits"] = [0], [10**6 + number]
                if number in (1, count):
                    main.copy("run", part)
        for name, column in columns.items():
            del main["points"][name]
            main["points"][name] = column[:-count]


def test_three_thousand_parts_are_shown_and_resumed_with_few_open_files():
    whole = solve(nh_mpi.lj(13), starts=None, stop_at=3100, out="run.h5")
    split_into_parts("run.h5", 3000)
    assert launch_json("show", "run.h5", preexec_fn=few_files)["distinct"] == len(whole)
    launch_json("lj", "N=13", "--out", "run.h5", "--stop-at", len(whole) + 10, preexec_fn=few_files)
    resumed = nh_mpi.load("run.h5")
    assert np.array_equal(resumed.x[: len(whole)], whole.x) and resumed.hits[0] >= 10**6 + 3000
    assert os.listdir() == ["run.h5"]


def test_parts_are_folded_in_as_a_run_goes():
    done = run_script(
        """
        import glob, os, threading, time, nh_mpi.storage.writer
        nh_mpi.storage.writer.WHOLE_BYTES = 0  # so that even a small result is saved in parts
        def watch():
            seen, most = set(), 0
            while len(seen) < 100:
                parts = glob.glob("run.h5.parts/*.h5")
                seen, most = seen | set(parts), max(most, len(parts))
                time.sleep(0.01)
            print(most, len(nh_mpi.load("run.h5")), flush=True)
            os.kill(os.getpid(), 9)
        threading.Thread(target=watch, daemon=True).start()
        nh_mpi.search(nh_mpi.lj(13), out="run.h5", checkpoint_every=0.01, starts=10**12)
        """
    )
    most, rows = map(int, done.stdout.split())
    assert most <= 33 and len(nh_mpi.load("run.h5")) >= rows > 0


def test_many_files_are_merged_with_few_open(stock):
    names = [shutil.copy(stock("phi4"), f"{k}.h5") for k in range(300)]
    assert launch_json("merge", *names, "--out", "all.h5", preexec_fn=few_files)["distinct"] == 12


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_file_that_the_user_has_open_is_read_and_resumed(stock, mode):
    with h5py.File(stock("phi4"), mode):
        assert len(nh_mpi.load("phi4.h5")) == len(solve(nh_mpi.phi4(), out="phi4.h5", starts=None)) == 12


def fail_with(monkeypatch, owner, name, number, calls):
    """These calls, counted from 0, fail as the system would."""
    real, count = getattr(owner, name), iter(range(10**9))

    def faltering(*args, **keywords):
        if next(count) in calls:
            raise OSError(number, os.strerror(number))
        return real(*args, **keywords)

    monkeypatch.setattr(owner, name, faltering)


@pytest.mark.parametrize(("owner", "name", "calls"), [(h5py, "File", [0, 1]), (os, "preadv", [0, 5, 20, 21])])
def test_stale_handle_is_tried_again(stock, monkeypatch, owner, name, calls):
    x = nh_mpi.load(stock("lj6")).x
    fail_with(monkeypatch, owner, name, errno.ESTALE, calls)
    assert np.array_equal(nh_mpi.load("lj6.h5").x, x)


@pytest.mark.parametrize(
    ("owner", "name", "first", "number"),
    [(h5py, "File", 0, errno.EMFILE), (os, "preadv", 0, errno.ENOMEM), (os, "preadv", 20, errno.ESTALE)],
)
def test_fault_of_the_system_is_named_and_not_called_damage(stock, monkeypatch, owner, name, first, number):
    stock("lj6")
    fail_with(monkeypatch, owner, name, number, range(first, 10**9))
    with pytest.raises(InputError, match=f"cannot be read: {os.strerror(number).lower()}"):
        nh_mpi.load("lj6.h5")


def test_reading_begins_again_when_a_run_elsewhere_replaces_the_file(stock, monkeypatch):
    stock("lj6"), stock("phi4")
    real, count = os.preadv, iter(range(10**9))

    def replacing(*args):
        if next(count) == 20:
            os.replace("phi4.h5", "lj6.h5")
            raise OSError(errno.ESTALE, "stale")
        return real(*args)

    monkeypatch.setattr(os, "preadv", replacing)
    assert len(nh_mpi.load("lj6.h5")) == 12


def test_process_ends_cleanly_after_a_fault_at_any_read(stock):
    stock("lj6")
    done = run_script(
        """
        import errno, itertools, os, nh_mpi, numpy as np
        x, real = nh_mpi.load("lj6.h5").x, os.preadv
        for first in itertools.count():
            calls = itertools.count()
            def failing(*args):
                if next(calls) == first:
                    raise OSError(errno.ENOMEM, "no room")
                return real(*args)
            os.preadv = failing
            try:
                print(first > 20, np.array_equal(nh_mpi.load("lj6.h5").x, x), next(calls) == first)
                break
            except nh_mpi.InputError as error:
                assert "cannot allocate memory" in str(error), error
        """
    )
    assert (done.returncode, done.stdout) == (0, "True True True\n"), done.stderr
