"""Real processes, for the tests of the command and of faults."""

import subprocess
import sys
import time

COMMAND = [sys.executable, "-m", "cwcore"]


def start(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*COMMAND, *map(str, arguments)], **pipes | options)


def python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def wait_for(condition, process):
    """Return once `condition()` holds, which must be while the process runs."""
    while not condition():
        assert process.poll() is None, process.communicate()
        time.sleep(0.01)
