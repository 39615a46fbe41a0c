"""Segments and Polygons take what is well formed, and say what is wrong with the rest."""

import math

import numpy as np
import pytest
import torch

import lightning_repair as lr

from . import geometry
from .networks import polygon, square

LABEL = lr.Labels(0)
STAR = torch.tensor([[math.cos(0.8 * math.pi * step), math.sin(0.8 * math.pi * step)] for step in range(5)])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(2,), (5,), (3, 64, 64)])
def test_the_outline_gives_back_the_vertices(shape, dtype):
    for corners in 3, 4, 9:
        vertices = 100 + polygon(shape, corners, dtype=dtype)
        padded = torch.stack([vertices, vertices, (vertices + vertices.roll(-1, 0)) / 2], 1).flatten(0, 1)
        for given in vertices, vertices.flip(0), padded, vertices.float().double():
            part = lr.Polygons(given[None], LABEL)
            found = geometry.inputs_at(part, part.outlines[0])
            misses = (found[:, None] - vertices.double()).flatten(2).abs().amax(2).amin(0)
            assert misses.max() < 1e-4
            assert geometry.area(part.outlines[0]) > 0


def test_a_small_coordinate_beside_a_large_one_still_spans_the_polygon():
    vertices = square() * torch.tensor([3e4, 1e-5])
    assert len(lr.Polygons(vertices[None], LABEL).outlines[0]) == 4


@pytest.mark.parametrize(
    ("vertices", "message"),
    [
        ([[0, 0, 0], [1, 0, 0], [1, 1, 1e-3], [0, 1, 0]], "Polygon 1 is not planar"),
        ([[0, 0, 0], [6e4, 0, 0], [6e4, 1, 1e-2], [0, 1, 0]], "Polygon 1 is not planar"),
        ([[0, 0], [2, 0], [1, 0.5], [1, 2]], "Polygon 1 is not convex: vertex 2"),
        ([[0, 0], [1, 1e-3], [2, 0], [1, 2]], "Polygon 1 is not convex: vertex 1"),
        (square()[[0, 2, 1, 3]], "edges cross"),
        (STAR, "edges cross"),
        (square().repeat(2, 1), "double back"),
        ([[0, 0], [1, 0], [0, math.nan]], "polygon 1 hold NaN"),
    ],
)
def test_bad_polygons_are_refused(vertices, message):
    vertices = torch.as_tensor(vertices, dtype=torch.float32)
    with pytest.raises(lr.RepairError, match=message):
        lr.Polygons([polygon(vertices.shape[1:]), vertices], LABEL)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lr.Polygons(square(), LABEL), r"vertices\[None\]"),
        (lambda: lr.Polygons([], LABEL), "empty"),
        (lambda: lr.Polygons(torch.zeros(0, 3, 2), LABEL), "empty"),
        (lambda: lr.Polygons(torch.zeros(1, 0, 2), LABEL), "non-empty"),
        (lambda: lr.Polygons([square(), torch.eye(3)], LABEL), "same input shape"),
        (lambda: lr.Polygons(square()[None], lr.Labels([0, 1])), "2 labels for 1"),
        (lambda: lr.Polygons(square()[None], 0), "Wrap it in Labels"),
        (lambda: lr.Segments(torch.zeros(2, 3), torch.zeros(3, 3), LABEL), r"\(2, 3\) and their ends \(3, 3\)"),
        (lambda: lr.Segments(torch.zeros(1, 2), torch.full((1, 2), math.inf), LABEL), "ends hold NaN or infinity"),
        (lambda: lr.Segments({"x": torch.zeros(1, 2)}, torch.zeros(1, 2), LABEL), "Pass one tensor"),
        (lambda: lr.Segments([[0], [1, 2]], [[0], [1]], LABEL), "not an array"),
    ],
)
def test_malformed_parts_are_refused(make, message):
    with pytest.raises(lr.RepairError, match=message):
        make()


def test_arrays_and_lists_are_taken_and_subsets_keep_their_requirement():
    segments = lr.Segments(np.zeros((3, 1)), [[1], [2], [3]], lr.Labels([0, 1, 2])).take([2, 0])
    assert segments.corners.flatten().tolist() == [0, 0, 3, 1]
    assert segments.requirement.labels.tolist() == [2, 0]
    polygons = lr.Polygons([square().tolist(), square()[:3].numpy()], lr.Labels([0, 1])).take(slice(1, None))
    assert torch.equal(polygons.corners, square()[:3])
    assert polygons.requirement.labels.tolist() == [1]
