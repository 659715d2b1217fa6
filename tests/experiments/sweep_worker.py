"""Runs one sweep in a process of its own: FOLDER OUT MODE [COORDINATOR PROCESS]."""

import os
import signal
import sys

import jax
import numpy as np

import gsp_jax as gsp
from gsp_jax.experiments import checkpoints

folder, out, mode, *cluster = sys.argv[1:]
if cluster:
    jax.distributed.initialize(cluster[0], 2, int(cluster[1]), coordinator_bind_address=cluster[0])
if mode == "die":
    save = checkpoints.Folder.save

    def save_and_die(*args):
        save(*args)
        os.kill(os.getpid(), signal.SIGKILL)

    checkpoints.Folder.save = save_and_die


def function(key, a):
    return a * jax.random.normal(key, (2,))


keys = jax.random.split(jax.random.key(0), 7)
result = gsp.sweep(function, {"a": np.arange(3.0)}, keys, chunk_size=2, folder=folder)
np.savez(out, result=result, devices=jax.device_count())
