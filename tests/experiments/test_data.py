import numpy as np
import onnxruntime
import pytest
import torch
from timm.data import ImageNetInfo
from torchvision.models import squeezenet1_1

from experiments import tasks
from experiments.data import acas, images, mnist
from experiments.sampling import uniform
from lightning_repair import RepairError


def test_the_mnist_network_has_its_published_accuracy(data_dir):
    model = mnist.network()
    for (inputs, labels), right in ((mnist.clean("test"), 9654), (mnist.fog("test"), 1940)):
        assert (model(inputs).argmax(1) == labels).sum() == right


def test_acas_xu_is_the_published_onnx_network_negated(data_dir):
    session = onnxruntime.InferenceSession(data_dir / "acasxu" / "ACASXU_run2a_2_9_batch_2000.onnx")
    corners = acas.slices("held_out").flatten(0, 1)
    expected = [session.run(None, {"input": corner.reshape(1, 1, 1, 5).numpy()})[0][0] for corner in corners]
    np.testing.assert_allclose(-acas.network()(corners).detach(), expected, atol=1e-5)
    # φ8's bounds on ρ and θ, as VNN-COMP normalises them
    np.testing.assert_allclose(corners[:, :2].aminmax(dim=0), [[-0.328423, -0.5], [0.679858, -0.375]], atol=1e-6)


def test_the_stand_in_squeezenet_is_its_onnx_file(data_dir):
    session = onnxruntime.InferenceSession(data_dir / "squeezenet" / "squeezenet1.1_caffe.onnx")
    photo, _ = images.photos("repair", 1)
    expected = session.run(None, {"data": photo.numpy()})[0][:, list(images.IMAGENETTE_CLASSES.values())]
    np.testing.assert_allclose(images.squeezenet()(photo).detach(), expected, rtol=1e-3, atol=1e-3)


def test_the_papers_squeezenet_is_torchvisions_cut_to_nine_classes(tiny_data):
    whole = squeezenet1_1().eval()
    whole.load_state_dict(torch.load(tiny_data / images.TORCHVISION_WEIGHTS.path))
    photo, _ = images.photos("repair", 1)
    model = images.squeezenet()
    torch.testing.assert_close(model(photo), whole(photo)[:, [6, 11, 13, 15, 17, 22, 23, 27, 30]])
    assert tuple(name for name, block in model.named_children() if list(block.parameters())) == images.BLOCKS


def test_wordnet_ids_have_imagenets_indices():
    names = ImageNetInfo().label_names()
    for wordnet, index in (images.IMAGENET_A_CLASSES | images.IMAGENETTE_CLASSES).items():
        assert names[index] == wordnet


def test_validation_photos_are_split_between_reference_and_drawdown(tiny_data):
    reference, drawdown = images.photos("reference")[0], images.photos("drawdown")[0]
    assert (len(reference), len(drawdown)) == (6, 12)
    assert len(torch.cat([reference, drawdown]).sum((1, 2, 3)).unique()) == 18


def test_the_slice_search_is_seeded_and_finds_violations(tiny_data):
    repair, held_out = acas.search_slices(seed=3)
    assert (len(repair), len(held_out)) == (10, 12)
    assert repair.equal(acas.search_slices(seed=3)[0])
    assert not repair.equal(acas.slices())
    for corners in torch.cat([repair, held_out]):
        assert acas.violates(acas.network(), uniform(corners, 200, torch.Generator().manual_seed(0))).any()


@pytest.mark.parametrize("task", [tasks.mnist_points, tasks.mnist_lines])
def test_folds_and_tuning_share_no_repair_input(tiny_data, task):
    choices = [(fold, False) for fold in range(tasks.FOLDS)] + [(0, True)]
    made = [task(model=mnist.network(), size=100, margin=0.05, fold=fold, tuning=tuning) for fold, tuning in choices]
    fogged = [each.spec.inputs if task is tasks.mnist_points else each.spec.ends for each in made]
    assert len(torch.cat(fogged).unique(dim=0)) == 600
    for inputs, each in zip(fogged, made, strict=True):
        assert torch.cdist(inputs, each.generalization_set[0]).min() > 1


def test_samples_are_uniform_on_a_polygon():
    trapezium = torch.tensor([[0.0, 0], [3, 0], [1, 1], [0, 1]])
    points = uniform(trapezium, 20_000, torch.Generator().manual_seed(0))
    assert (points >= 0).all()
    assert (points[:, 0] + 2 * points[:, 1] <= 3 + 1e-6).all()
    assert (points[:, 0] < 1).float().mean() == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    "text", ["", "ReLU\n[[1]]\n", "Tanh\n[[1.0]]\n[0.0]\nReLU\n[[1.0]]\n[0.0]\n", "ReLU\n[1.0]\n[0]"]
)
def test_a_file_that_is_no_eran_network_is_refused(tmp_path, text):
    (tmp_path / "net.tf").write_text(text)
    with pytest.raises(RepairError, match="three lines a layer"):
        mnist.network(tmp_path / "net.tf")
