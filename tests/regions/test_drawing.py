import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from matplotlib.path import Path
from torch import nn

import lightning_repair as lr
from lightning_repair import plot_polygon, plot_segment

from .networks import around, polygon, square
from .test_repairs import lead


@pytest.fixture
def models():
    model = around(nn.ReLU(), width=12)
    model[4].bias.sub_(model(torch.zeros(1, 2))[0])
    return model, lr.DecoupledModel(model, {"0.weight": torch.randn(12, 2)})


def test_each_patch_of_a_polygon_has_the_colour_of_its_prediction(models, tmp_path):
    figure = plot_polygon(models[0], lr.Polygons(square()[None], lr.Labels(0)), models[1], class_names="abc")
    legend = figure.legends[0]
    names = {
        p.get_facecolor(): text.get_text() for p, text in zip(legend.get_patches(), legend.get_texts(), strict=True)
    }
    points = 4 * torch.rand(300, 2) - 2
    for axes, model in zip(figure.axes, models, strict=True):
        patches, drawn = axes.collections[0], np.full(len(points), "?")
        for path, colour in zip(patches.get_paths(), patches.get_facecolor(), strict=True):
            drawn[Path(path.vertices).contains_points(points)] = names[tuple(colour)]
        assert drawn.tolist() == ["abc"[label] for label in model(points).argmax(1)]
        assert len(set(drawn)) > 1
    figure.savefig(tmp_path / "polygon.png")
    assert not plt.get_fignums()


def test_class_names_are_drawn_as_they_are_written(models, tmp_path):
    names = ["_other", r"$\nosuch$", "$5 to $10"]
    figure = plot_polygon(models[0], lr.Polygons(square()[None], lr.Labels(0)), models[1], class_names=names)
    figure.savefig(tmp_path / "polygon.png")
    assert [text.get_text() for text in figure.legends[0].get_texts()] == names


@pytest.mark.parametrize("activation", [nn.Identity, nn.Sigmoid])
def test_a_single_output_is_drawn_as_two_classes(activation):
    model = nn.Sequential(nn.Linear(2, 1, bias=False), activation())
    figure = plot_polygon(model, lr.Polygons(square()[None], lr.Labels(0)))
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["0", "1"]


def test_a_plane_in_many_dimensions_is_drawn_to_scale():
    triangle = polygon((7,), 3)
    figure = plot_polygon(around(nn.ReLU(), inputs=7, outputs=1), lr.Polygons(triangle[None], lr.Labels(0)))
    drawn = np.concatenate([path.vertices for path in figure.axes[0].collections[0].get_paths()])
    assert torch.pdist(torch.from_numpy(drawn)).max() == pytest.approx(float(torch.pdist(triangle).max()))


@pytest.mark.parametrize("allowed", [[0], [0, 1]])
def test_the_curve_is_the_margin_along_the_segment(models, allowed):
    starts, ends = square()[:2], square()[2:]
    figure = plot_segment(models[0], lr.Segments(starts, ends, lr.AnyLabel(allowed, 0.1)), models[1], index=1)
    fractions = torch.rand(500, 1)
    for line, model in zip(figure.axes[0].lines, models, strict=False):
        expected = lead(model(starts[1].lerp(ends[1], fractions)), allowed)
        np.testing.assert_allclose(np.interp(fractions[:, 0], *line.get_data()), expected, atol=1e-5)
    assert figure.axes[0].lines[2].get_ydata()[0] == 0.1


def test_what_cannot_be_drawn_is_refused(models):
    polygons = lr.Polygons([square(), square()[:2]], lr.Labels(0))
    for draw, options, message in [
        (plot_segment, {}, "needs Segments"),
        (plot_polygon, {"index": 2}, "Use 0 to 1"),
        (plot_polygon, {"index": 1}, "no area"),
        (plot_polygon, {"class_names": ["a"]}, "no name for class"),
    ]:
        with pytest.raises(lr.RepairError, match=message):
            draw(models[0], polygons, **options)
