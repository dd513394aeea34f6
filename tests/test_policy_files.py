"""A policy's file: its versions, and what is checked and held when it is loaded."""

import dataclasses

import numpy as np
import pytest
from helpers import ROOT

import fem_memhorn as fm
from fem_memhorn.policy import FORMAT_VERSION, write_frame_policy
from fem_memhorn.storage.archive import Archive
from fem_memhorn.storage.frame_arrays import read_frame

STORED = ROOT / "tests" / "stored"


@pytest.mark.parametrize(("share", "version"), [(1e-7, 2), (1e-9, 3)])
def test_only_a_policy_with_a_jump_in_time_is_version_3(tmp_path, share, version):
    source = STORED / "v2" / "result" / "policy.npz"
    stored = Archive(source, "policy", FORMAT_VERSION)
    frame, space = read_frame(stored)
    times = 1000 * frame.times
    times[-3] = times[-4] + share * np.ptp(times)
    controls = (stored[f"control/{k}"] for k in range(len(times)))
    path, frame = tmp_path / "policy.npz", dataclasses.replace(frame, times=times)
    write_frame_policy(path, stored.header["states"], frame, space, controls, stored["gains"], stored["limits"])
    assert Archive(path, "policy", FORMAT_VERSION).header["format_version"] == version
    x = np.full(len(frame.counts), 0.1)
    assert fm.load_policy(path)(times[1], x) == pytest.approx(fm.load_policy(source)(times[1] / 1000, x))
