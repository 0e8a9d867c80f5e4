"""Commands whose program is a shell script."""

import os

import numpy as np
import pytest

import smcdar_jax as smc

posix_only = pytest.mark.skipif(os.name != "posix", reason="the programs are shell scripts")


def read(folder):
    return np.loadtxt(folder / "out.txt")


class Case:
    """A folder, which is called with a script to make a `Command` of it."""

    def __init__(self, parent):
        self.case, self.scratch = parent / "the case; $HOME", parent / "scratch"
        self.case.mkdir(), self.scratch.mkdir()

    def __call__(
        self,
        script="cat input.txt > out.txt",
        template="{{level}} {{rates[1]}}\n",
        more=(),
        **options,
    ):
        (self.case / "solver").write_text(f"#!/bin/sh\n{script}\n")
        (self.case / "solver").chmod(0o755)
        content = template if isinstance(template, bytes) else template.encode()
        (self.case / "input.txt").write_bytes(content)
        options = {"read": read, "scratch": self.scratch} | options
        return smc.Command(["./solver", *more], self.case, ["input.txt"], **options)
