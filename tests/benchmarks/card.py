"""What the monitor writes to its card in an hour at 1 Hz, by the kernel's count. TMPDIR must be on a disk."""

from tests.benchmarks._rig import LCD_BUS, Rig, streams
from tests.benchmarks.measure import Figure, UnavailableError
from tests.support.box import wait_for

BATCH = 7  # epochs, as the box would gather them between two commits
MEASURED = range(1799, 5397)  # one hour, in which an hour of each log is compressed

# Time runs fast, so the two waits that are on the host's clock are counted in commits instead.
_HURRY = """
from edge.station import loop
loop.TURN_S, commit, count = 0.001, loop.MainLoop._begin_commit, iter(range(10**9))
def hurried(self, ended=False):
    self._health_stored_s = 1e18 if next(count) % (loop.STORED_HEALTH_S // 7) else -1e18
    commit(self, ended)
loop.MainLoop._begin_commit = hurried
"""


def figures(scratch):
    bursts = streams(MEASURED.stop + BATCH)
    with Rig(scratch) as rig:
        rig.box.start(LCD_BUS + _HURRY)
        for epoch in range(0, MEASURED.stop, BATCH):
            if epoch == MEASURED.start:
                before = written_bytes(rig)
            rig.send(bursts[epoch : epoch + BATCH])
            rig.wait_solved(epoch)
        wait_for(lambda: len(list(rig.box.data_dir.glob("raw/*/*.gz"))) == 2)
        written = written_bytes(rig) - before
    raw = sum(len(burst) for epoch in MEASURED for burst in bursts[epoch])
    if written < raw:
        raise UnavailableError("the kernel counts no writes to the temporary folder")
    yield Figure("bytes written / raw bytes", written / raw, most=3, detail=f"{written / 1e6:.1f} MB")


def written_bytes(rig):
    return rig.count("io", "write_bytes") - rig.count("io", "cancelled_write_bytes")
