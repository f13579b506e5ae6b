"""Progress bars in a log."""

from itertools import count

import pytest
import tqdm.std

from lrnn_fenics.machine.progress import progress_bar


@pytest.mark.parametrize("seconds_a_step", [0.05, 100])
def test_a_log_gets_few_updates_however_long_the_run(monkeypatch, capsys, seconds_a_step):
    clock = count(step=seconds_a_step)
    monkeypatch.setattr(tqdm.std, "time", lambda: next(clock))
    with progress_bar(2000) as bar:
        for _ in range(2000):
            bar.update()
    log = capsys.readouterr().err
    assert 2 <= log.count("/2000") <= 21
    assert "2000/2000" in log
