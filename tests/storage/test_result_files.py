import json
import os
import resource
import socket
import threading
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import FOREVER, call, launch, solve

import nh_mpi
from nh_mpi import InputError
from nh_mpi.storage import lock
from nh_mpi.storage.reader import ResultReader
from nh_mpi.storage.writer import ResultWriter

RANDOM = {"strategy": "random", "no_symmetry": True}


def as_set(result):
    return sorted(zip(map(tuple, (result.x.round(8) + 0.0).tolist()), result.hits.tolist(), strict=True))


def test_plain_h5py_reads_the_one_file_that_is_left(stock):
    with h5py.File(stock("phi4")) as file:
        assert file.attrs["format_version"] == 1
        assert (file["points/x"].shape, file["points/copies"][:].sum()) == ((12, 16), 291)
        assert json.loads(file["run/options"][()])["seed"] == 1
        assert json.loads(file["run/software"][()])["nh_mpi"] == nh_mpi.__version__
    solve(nh_mpi.phi4(), out="phi4.h5")
    assert os.listdir() == ["phi4.h5"]


def test_resumed_run_equals_an_unbroken_one_hit_for_hit():
    problem = nh_mpi.phi4(3, 0.4)
    solve(problem, starts=15, out="parts.h5", **RANDOM)
    resumed = solve(problem, starts=40, out="parts.h5", seed=None, **RANDOM)
    assert as_set(resumed) == as_set(solve(problem, starts=40, **RANDOM)) == as_set(nh_mpi.load("parts.h5"))


def test_saturation_survives_a_resume(stock):
    before = nh_mpi.load(stock("phi4")).summary
    after = solve(nh_mpi.phi4(), out="phi4.h5", starts=None).summary
    assert (after["stop_reason"], after["steps"]) == ("saturated", before["steps"])


def damaged(data, how):
    with h5py.File("phi4.h5") as file:
        place = file["points/x"].id.get_chunk_info(0).byte_offset
    note = data.index(b'"ledgers"')
    return {
        "empty": b"",
        "text": b"my notes",
        "cut": data[: len(data) // 2],
        "flipped point": data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :],
        "flipped note": data[:note] + b'"ledgerz"' + data[note + 9 :],
    }[how]


@pytest.mark.parametrize("how", ["empty", "text", "cut", "flipped point", "flipped note"])
def test_damaged_file_is_refused_and_left(stock, how):
    path = Path(stock("phi4"))
    data = damaged(path.read_bytes(), how)
    path.write_bytes(data)
    status, _, err = call("phi4", "--out", path)
    assert status == 2 and ("damaged" in err or "not an nh_mpi result" in err)
    assert path.read_bytes() == data and os.listdir() == ["phi4.h5"]


@pytest.mark.parametrize("words", [["phi4", "J=0.61"], ["lj"], ["phi4", "--no-symmetry"]])
def test_file_of_another_problem_is_refused_and_left(stock, words):
    data = Path(stock("phi4")).read_bytes()
    status, _, err = call(*words, "--out", "phi4.h5")
    assert status == 2 and "choose another --out" in err
    assert Path("phi4.h5").read_bytes() == data


def test_newer_format_is_refused(stock):
    with h5py.File(stock("phi4"), "r+") as file:
        file.attrs["format_version"] = 4
    with pytest.raises(InputError, match="newer nh_mpi"):
        nh_mpi.load("phi4.h5")


def test_parts_hold_only_what_is_new_and_fold_into_one_file(stock, monkeypatch):
    monkeypatch.setattr("nh_mpi.storage.writer.WHOLE_BYTES", 0)
    whole = nh_mpi.load(stock("lj6"))
    with ResultWriter("lj6.h5") as writer:
        with ResultReader("lj6.h5") as reader:
            store = writer.resume(reader)
        for stretch in (1.1, 1.2):
            store.catalogue.absorb(
                store.records({"x": np.stack([whole.x[3], stretch * whole.x[0]]), "hits": np.array([5, 1])})
            )
            writer.checkpoint(store)
    parts = sorted(Path("lj6.h5.parts").iterdir())
    for part in parts:
        with h5py.File(part) as file:
            assert (len(file["points/x"]), file["changes/row"][:].tolist()) == (1, [3])
    grown = nh_mpi.load("lj6.h5")
    assert (len(parts), len(grown), grown.hits[3]) == (2, 122, whole.hits[3] + 10)
    parts[0].rename("aside")
    with pytest.raises(InputError, match="part 1 is missing"):
        nh_mpi.load("lj6.h5")
    Path("aside").rename(parts[0])
    assert as_set(solve(nh_mpi.lj(6), out="lj6.h5", stop_at=1)) == as_set(grown)
    assert os.listdir() == ["lj6.h5"]


def test_full_disk_leaves_the_last_good_checkpoint():
    solve(nh_mpi.lj(13), out="lj.h5", starts=5)
    before, limit = nh_mpi.load("lj.h5"), os.path.getsize("lj.h5") + 200_000
    status, _, err = launch(
        *("lj", "N=13", "--out", "lj.h5", "--checkpoint-every", "0.1", *FOREVER),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    assert status == 1 and "Traceback" not in err
    assert err.count("cannot save lj.h5: File too large; its last good checkpoint is intact") == 1
    np.testing.assert_array_equal(nh_mpi.load("lj.h5").x[: len(before)], before.x)
    assert os.listdir() == ["lj.h5"]


def test_second_writer_is_refused_but_a_dead_ones_lock_is_not_in_the_way():
    with ResultWriter("busy.h5"), pytest.raises(InputError, match="in use by another run"):
        solve(nh_mpi.phi4(), out="busy.h5")
    Path("busy.h5.lock").write_text(f"{socket.gethostname()} 1 0")
    assert len(solve(nh_mpi.phi4(3, 0.9), out="busy.h5")) == 2


def test_lock_of_another_node_counts_only_while_it_beats(monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT", 0.1)
    path = Path("far.h5.lock")
    path.write_text("elsewhere 1 0")
    beat = threading.Timer(0.1, lambda: path.write_text(f"elsewhere 1 {time.time()}"))
    beat.start()
    with pytest.raises(InputError, match="in use"):
        ResultWriter("far.h5")
    beat.join()
    with ResultWriter("far.h5"):
        assert socket.gethostname() in path.read_text()


def test_merge_unites_without_duplicates(stock):
    runs = [solve(nh_mpi.lj(6), starts=12, seed=seed, out=f"{seed}.h5", strategy="random") for seed in (1, 2)]
    summary = nh_mpi.merge(["1.h5", "2.h5", "1.h5"], "both.h5")
    union = nh_mpi.load("both.h5")
    assert sorted(union.energy.round(8)) == sorted({*runs[0].energy.round(8), *runs[1].energy.round(8)})
    assert (summary["starts"], union.hits.sum()) == (24, runs[0].hits.sum() + runs[1].hits.sum())
    assert len(solve(nh_mpi.lj(6), out="both.h5", starts=None)) == 120
    with pytest.raises(InputError, match="exists"):
        nh_mpi.merge(["1.h5", "2.h5"], "both.h5")
    with pytest.raises(InputError, match="another problem"):
        nh_mpi.merge(["1.h5", stock("phi4")], "mixed.h5")
