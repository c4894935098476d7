"""The owner of a Cluster, who is killed while its ranks are starting, idle, busy or deaf."""

import ctypes
import os
import signal
import sys
import time

import cdcmr

STATE, OWNER = sys.argv[1], os.getpid()


def kill_owner_in_states(*states):
    if STATE in states:
        os.kill(OWNER, signal.SIGKILL)


def setup():
    kill_owner_in_states("busy", "deaf")
    if STATE == "busy":
        time.sleep(60)
    elif STATE == "deaf":  # in C, where no signal handler of Python's runs
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        ctypes.PyDLL(None).sleep(60)


cluster = cdcmr.Cluster(2)
kill_owner_in_states("starting")
cluster.run(cdcmr.Job(mapper=lambda line: [], setup=setup), input="texts", output="out")
kill_owner_in_states("idle")
