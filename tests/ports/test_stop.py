import fcntl
import os
import resource
import socket

import pytest

from edge.ports.stop import Stop


def test_a_wait_takes_descriptors_above_1023():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= limits[1] < 2048:
        pytest.skip("this system allows no such descriptor")
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], 2048), limits[1]))
    near, far = socket.socketpair()
    with near, far:
        high = fcntl.fcntl(near, fcntl.F_DUPFD, 1500)
        assert Stop().wait(None, [high], [high]) == []
        far.send(b"!")
        assert Stop().wait(None, [high]) == [high]
        os.close(high)
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)
