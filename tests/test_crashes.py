"""A script that is killed, stopped or short of disk, and then run again."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smcdar_jax as smc
from smcdar_jax.run.checkpoints.file import CheckpointFile
from tests.black_boxes import is_gone

WORKERS = 2
SCRIPT = f"""
import json, os, signal, sys, time
import numpyro.distributions as dist
import smcdar_jax as smc

name = sys.argv[1]

def likelihood(params):
    time.sleep(0.012)
    with open(name + ".calls", "a") as log:
        log.write(f"{{os.getpid()}}\\n")
    return -50 * (params["a"] - 1) ** 2

model = smc.Model({{"a": dist.Normal(0, 3)}}, smc.BlackBox(likelihood, workers={WORKERS}))
result = smc.sample(model, 128, progress=False, checkpoint=name)
print(json.dumps([result.samples["a"].tolist(), result.log_evidence, result.num_full_evaluations]))
"""


@pytest.mark.long
def test_kills_at_random_moments_lose_only_the_calls_in_flight(tmp_path):
    (tmp_path / "job.py").write_text(SCRIPT)
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def start(name):
        command = [sys.executable, "job.py", name]
        return subprocess.Popen(
            command, cwd=tmp_path, stdout=subprocess.PIPE, env=os.environ | cache
        )

    def calls():
        log = tmp_path / "broken.calls"
        return log.read_text().split() if log.exists() else []

    whole = json.loads(start("whole").communicate()[0])
    signals = {signal.SIGKILL: -9, signal.SIGTERM: 143, signal.SIGINT: -2}
    order = [signal.SIGKILL, signal.SIGTERM, signal.SIGKILL, signal.SIGINT]
    moments = (np.arange(4) + np.random.default_rng(0).uniform(0.2, 0.8, 4)) * whole[2] / 5
    for number, moment in zip(order, moments, strict=True):
        with start("broken") as process:
            while len(calls()) < moment and process.poll() is None:
                time.sleep(0.01)
            process.send_signal(number)
            assert process.wait(200) == signals[number]
            assert all(is_gone(int(pid)) for pid in set(calls()))
    assert json.loads(start("broken").communicate()[0]) == whole
    # Each stop loses a call a worker, and each resumption checks two stored points.
    assert whole[2] <= len(calls()) <= whole[2] + len(order) * (WORKERS + 2)


def saved(path, records=0):
    with CheckpointFile(path) as file:
        file.write({"stage": 1}, {"x": np.arange(6.0).reshape(2, 3)})
        size = path.stat().st_size
        for index in range(records):
            file.append({"value": np.array([index])})
    return size


@given(st.floats(0, 1))
def test_a_cut_file_is_refused_or_loses_only_its_last_records(tmp_path_factory, share):
    path = tmp_path_factory.mktemp("cut") / "run"
    snapshot_size = saved(path, records=5)
    cut = path.read_bytes()[: int(share * path.stat().st_size)]
    path.write_bytes(cut)
    with CheckpointFile(path) as file:
        if len(cut) < snapshot_size:
            with pytest.raises(smc.SmcError, match="damaged"):
                file.read()
            assert path.read_bytes() == cut
            return
        kept = len(file.read().journal)
        file.append({"value": np.array([kept])})
        assert [record["value"][0] for record in file.read().journal] == list(range(kept + 1))


@pytest.mark.parametrize(("offset", "message"), [(22, "newer version"), (-3, "damaged")])
def test_an_unusable_file_is_named_and_kept(offset, message, tmp_path):
    path = tmp_path / "run"
    saved(path)
    content = bytearray(path.read_bytes())
    content[offset] += 1
    path.write_bytes(content)
    with CheckpointFile(path) as file, pytest.raises(smc.SmcError, match=f"{path}.*{message}"):
        file.read()
    assert path.read_bytes() == content


def test_two_runs_cannot_share_a_file(tmp_path):
    path = tmp_path / "run"
    with CheckpointFile(path), pytest.raises(smc.SmcError, match="Another run"):
        saved(path)
    assert saved(path)


def test_an_unwritable_path_fails_before_any_evaluation(tmp_path):
    from scipy import stats

    calls = []
    model = smc.Model({"a": stats.norm()}, smc.BlackBox(lambda params: calls.append(1) or 0.0))
    with pytest.raises(smc.SmcError, match="folder that exists"):
        smc.sample(model, checkpoint=tmp_path / "missing" / "run")
    assert not calls


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "run"
    saved(path)
    before = path.read_bytes()
    script = (
        "import resource, sys, numpy\n"
        "from smcdar_jax.run.checkpoints.file import CheckpointFile\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))\n"
        "with CheckpointFile(sys.argv[1]) as file: file.write({}, {'x': numpy.ones(10**4)})"
    )
    process = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert "cannot be written (File too large)" in process.stderr
    assert path.read_bytes() == before


def test_damage_inside_the_journal_is_not_taken_for_a_torn_end(tmp_path):
    path = tmp_path / "run"
    snapshot_size = saved(path, records=3)
    whole = path.read_bytes()
    for offset in range(snapshot_size + 2 * (len(whole) - snapshot_size) // 3):
        damaged = whole[:offset] + bytes([whole[offset] ^ 1]) + whole[offset + 1 :]
        path.write_bytes(damaged)
        with pytest.raises(smc.SmcError, match="left as it is"):
            saved(path)
        assert path.read_bytes() == damaged


def test_a_full_disk_in_the_journal_loses_only_that_record(tmp_path):
    path = tmp_path / "run"
    saved(path, records=2)
    script = (
        "import resource, sys, numpy, smcdar_jax\n"
        "from smcdar_jax.run.checkpoints.file import CheckpointFile\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))\n"
        "with CheckpointFile(sys.argv[1]) as file:\n"
        "    file.append({'value': numpy.array([2])})\n"
        "    try: file.append({'value': numpy.ones(10**4)})\n"
        "    except smcdar_jax.SmcError: file.append({'value': numpy.array([3])})"
    )
    subprocess.run([sys.executable, "-c", script, path], check=True)
    with CheckpointFile(path) as file:
        assert [record["value"][0] for record in file.read().journal] == [0, 1, 2, 3]


def test_a_killed_run_leaves_no_lock_though_its_fork_lives(tmp_path):
    path = tmp_path / "run"
    script = (
        "import os, sys\n"
        "from smcdar_jax.run.checkpoints.file import CheckpointFile\n"
        "with CheckpointFile(sys.argv[1]):\n"
        "    if os.fork(): os.kill(os.getpid(), 9)\n"
        "    print(flush=True); sys.stdin.read(); os._exit(0)"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, path], **pipes) as process:
        process.stdout.readline()
        assert process.wait() == -9
        assert saved(path)
