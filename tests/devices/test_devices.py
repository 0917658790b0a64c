import json
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from tests.helpers import python


def job(*arguments):
    finished = python("-m", "tests.devices.job", *arguments, cwd=Path(__file__).parents[2])
    assert finished.returncode == 0, finished.stderr
    return json.loads(next(line for line in finished.stdout.splitlines() if line.startswith("{")))


def test_results_do_not_depend_on_devices_or_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with ThreadPoolExecutor(2) as pool:
        single, several = pool.map(job, [1, 3])
        first, second = pool.map(lambda process: job(2, port, process), [0, 1])
    for other, devices in ((several, 3), (first, 4), (second, 4)):
        assert other["devices"] == devices and not other["gathers"]
        for name, expected in single["numbers"].items():
            np.testing.assert_allclose(other["numbers"][name], expected, rtol=1e-4, atol=1e-5, err_msg=name)
