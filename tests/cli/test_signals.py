import signal

import pytest
from examples import python

PROGRAM = """
import os, signal, sys, time
from distgp.cli import main

class Finalised:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

def swallow():
    try:
        signal.raise_signal(signal.SIGTERM)
    except BaseException:
        pass

def convert():
    try:
        signal.raise_signal(signal.SIGTERM)
    except BaseException:
        raise RuntimeError("a library's own error")

def work():
    try:
        globals()[sys.argv[1]]()
        time.sleep(10)
    finally:
        time.sleep(0.5)
        print("cleaned up")
    print("went on")

main.run = work
main.main()
"""


@pytest.mark.parametrize("place", ["Finalised", "swallow", "convert"])
def test_sigterm_stops_a_command_wherever_it_lands(place):
    done = python("-c", PROGRAM, place, check=False)
    assert (done.returncode, done.stdout) == (128 + signal.SIGTERM, "cleaned up\n")
