import re
import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(
    ("script", "adapter", "peer"),
    [
        ("filterpy_tracking.py", "fastenkf.compat.filterpy", "filterpy.kalman"),
        ("esmda_decay.py", "fastenkf.compat.esmda", "iterative_ensemble_smoother"),
    ],
)
def test_an_example_finds_the_truth_and_prints_what_its_peer_does(script, adapter, peer, capsys):
    pytest.importorskip(peer)
    source, printed = (EXAMPLES / script).read_text("utf-8"), []
    state = np.random.get_state()  # noqa: NPY002
    assert adapter in source
    for program in (source, source.replace(adapter, peer)):
        exec(program, {})
        printed.append(capsys.readouterr().out)
    np.random.set_state(state)  # noqa: NPY002
    assert printed[0] == printed[1]
    estimates = np.array(re.findall(r"(\S+) ± \S+, truly (\S+)", printed[0]), float)
    assert estimates[:, 0] == pytest.approx(estimates[:, 1], rel=0.05)


def test_the_dapper_example_tracks_the_truth_with_every_filter(monkeypatch):
    host = pytest.importorskip("dapper_host")
    from dapper.mods.Lorenz96 import sakov2008

    monkeypatch.setattr(sakov2008, "HMM", sakov2008.HMM.copy())
    xps = runpy.run_path(str(EXAMPLES / "dapper_lorenz96.py"))["xps"]
    assert len(xps) == 5
    assert all(type(xp) is getattr(host.ours, xp.da_method) for xp in xps)
    assert max(xp.avrgs.err.rms.a.val for xp in xps) < 0.5
