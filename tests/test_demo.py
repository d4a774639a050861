import re
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

from jswitch import demo

pytestmark = pytest.mark.long_running


def numbers(pattern, text):
    return np.array(re.findall(pattern, text, re.MULTILINE), float)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.slow
def test_the_demo_finds_recessions_and_the_great_moderation(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    demo.main()
    text = capsys.readouterr().out

    assert numbers(r"^Log-likelihood: (\S+)", text).tolist() == pytest.approx([-181.26339], abs=1e-4)
    recessions = re.findall(r"^(\w{6}) to (\w{6}) +(\w{6}) to (\w{6})$", text, re.MULTILINE)
    assert [official[:4] for _, _, official, _ in recessions] == [
        "1953",
        "1957",
        "1960",
        "1970",
        "1974",
        "1980",
        "1981",
    ]
    assert all(start <= last and first <= end for start, end, first, last in recessions)

    ((error, baseline),) = numbers(r"off by (\S+) \(a constant: (\S+)\)", text)
    assert error < 0.6 * baseline
    assert numbers(r"holds the truth (\d+)%", text) == pytest.approx([90], abs=5)
    year, middle, low, high = numbers(r"^(\d{4})Q\d +(\S+) \((\S+) to (\S+)\)", text).T
    assert ((low < middle) & (middle < high)).all()
    assert middle[year < 1984].min() > middle[(year > 1984) & (year < 2007)].max()

    assert [path.name for path in tmp_path.iterdir()] == ["jswitch-demo.png"]
    assert plt.imread(tmp_path / "jswitch-demo.png")[..., :3].std() > 0.05


@pytest.mark.slow
def test_the_demo_needs_no_optional_package(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in [*sys.modules, "arviz", "pandas"]:
        if name.partition(".")[0] in ("arviz", "matplotlib", "pandas"):
            monkeypatch.setitem(sys.modules, name, None)
    demo.main()
    assert capsys.readouterr().out.endswith("Install matplotlib for a figure of both.\n")
    assert not list(tmp_path.iterdir())
