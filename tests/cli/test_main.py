import subprocess
import sys


def test_a_letter_that_the_terminal_lacks_is_spelt_out(tmp_path):
    command = [sys.executable, "-m", "edge.cli", "site", "create", "Süd", "--name", "Süd", "--host", "localhost"]
    done = subprocess.run(command, cwd=tmp_path, env={"PYTHONIOENCODING": "ascii"}, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert rb"S\xfcd" in done.stdout
