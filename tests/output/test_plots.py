from pathlib import Path

import numpy as np
import pytest
from support import solve

import nh_mpi


def test_overview_shows_the_counts(stock):
    figure = nh_mpi.plot(stock("lj6"), "overview.svg")
    assert [bar.get_height() for bar in figure.axes[0].patches] == [2, 3, 13, 24, 30, 26, 16, 5, 1]
    assert figure.axes[2].lines[0].get_ydata()[-1] == 120 and "<svg" in Path("overview.svg").read_text()


def test_contours_mark_the_points(stock):
    figure = nh_mpi.plot(stock("muller-brown"), "contours.pdf", kind="contours")
    assert {line.get_label(): len(line.get_xdata()) for line in figure.axes[0].lines} == {"minimum": 3, "saddle": 2}
    assert Path("contours.pdf").read_bytes().startswith(b"%PDF")


def test_disconnectivity_graph_ends_at_the_minima_and_joins_at_the_barriers(stock):
    nh_mpi.connect(stock("muller-brown"))
    lines = np.array(nh_mpi.plot("muller-brown.h5", kind="disconnectivity").axes[0].collections[0].get_segments())
    assert {-146.7, -108.17, -80.77} <= set(lines[:, 1, 1].round(2))
    forks = sorted({top[1] for top, bottom in lines if top[0] != bottom[0]})
    np.testing.assert_allclose(forks, [-72.25, -40.66], atol=106 / 39)


@pytest.mark.parametrize(("name", "lowest"), [("phi4", "V = −160, index 0"), ("lj6", "V = −12.71206, index 0")])
def test_gallery_begins_with_the_lowest(stock, name, lowest):
    assert nh_mpi.plot(stock(name), kind="gallery").axes[0].get_title() == lowest


@pytest.mark.parametrize("kind", ["overview", "disconnectivity", "contours", "gallery"])
def test_empty_result(kind):
    result = solve('potential = "x + y"\n[variables]\nx = [0, 1]\ny = [-inf, inf]', starts=10, out="none.h5")
    nh_mpi.plot(result, "empty.png", kind=kind)
    assert Path("empty.png").read_bytes().startswith(b"\x89PNG")
