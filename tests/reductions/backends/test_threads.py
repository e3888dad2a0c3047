"""The back ends under threads and forks. Each test has a process of its own, since a race can end it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

PRELUDE = """
import os, signal, sys, threading, time
from concurrent.futures import ThreadPoolExecutor

import torch

from tests.reductions.helpers import exact, log_sum, points

torch.set_num_threads(1)
backend = sys.argv[1]
y = points(300, "cpu")


def check(n_rows, backward=True):
    x = (0.9 * y[:n_rows] + n_rows / 200).requires_grad_()  # not random: a fork can leave torch's generator locked
    found = log_sum(backend, x, y, 0.7, dtype=torch.float64)
    wanted = exact(x, y, 0.7)
    torch.testing.assert_close(found, wanted)
    if backward:
        torch.testing.assert_close(torch.autograd.grad(found.sum(), x), torch.autograd.grad(wanted.sum(), x))
"""

THREADS = """
sys.setswitchinterval(1e-5)
stdout = sys.stdout
with ThreadPoolExecutor(4) as pool:
    list(pool.map(check, range(1, 200)))
assert sys.stdout is stdout
"""

FORKS = """
def keep_busy():
    while not done.is_set():
        check(50, backward=False)


torch.testing.assert_close(exact(y, y, 0.7), exact(y, y, 0.7))  # torch's own late imports are not under test
done = threading.Event()
thread = threading.Thread(target=keep_busy, daemon=True)
thread.start()
for _ in range(6):  # the first forks meet the import and the compiler, and the others a reduction
    time.sleep(0.2)
    child = os.fork()
    if child == 0:
        signal.alarm(200)  # ends a child that waits for a lock
        check(7, backward=False)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0
assert thread.is_alive()
done.set()
thread.join()
"""


def run_on_empty_caches(code, backend, folder):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder), "KEOPS_CACHE_FOLDER": str(folder)}
    command = [sys.executable, "-c", PRELUDE + code, backend]
    root = Path(__file__).parents[3]
    done = subprocess.run(command, env=environment, cwd=root, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    assert "Exception ignored" not in done.stderr


@pytest.mark.parametrize("backend", ["numba", "keops"])
@pytest.mark.slow
def test_threads_get_their_own_sums_and_gradients_from_the_first_call_on(backend, tmp_path):
    run_on_empty_caches(THREADS, backend, tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.parametrize("backend", ["numba", "keops"])
@pytest.mark.slow
def test_a_child_can_reduce_although_another_thread_was_at_it(backend, tmp_path):
    run_on_empty_caches(FORKS, backend, tmp_path)
