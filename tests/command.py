"""Helpers for tests of the command."""

import re
import shlex
from pathlib import Path

import numpy as np

from gsp_jax.app.arguments import parse
from gsp_jax.app.files.loading import load
from gsp_jax.app.files.request import Request
from gsp_jax.app.files.source import Result
from gsp_jax.labelled.screening import Treatment

FILL = ["fill", "readings.csv", "--stations", "stations.csv", "--out", "filled.csv"]


def loaded(arguments):
    options = parse(arguments)
    return load(Request.of(options), Treatment(not options.unordered, genuine=options.genuine))


def read(arguments):
    return loaded(arguments).readings


def edit(name, change):
    text = change(Path(name).read_text("utf-8"))
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())


def write_ones(source, readings, name):
    """Writes 1 into every gap, which takes no fit."""
    gaps = np.isnan(readings.values)
    result = Result(np.where(gaps, 1, readings.values), {"std": 1.0 * gaps}, gaps)
    source.write(source.outputs(Path(name), ["std"]), result)


def advice(message):
    """Each way on that a refusal offers, as the shell would split it."""
    ways = re.split(r",? or (?=--)", message.strip().partition("; pass ")[2])
    return [shlex.split(re.split(r" (?:if|to) ", way)[0]) for way in ways if way]
