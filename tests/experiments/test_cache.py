import hashlib
import os
import shutil
import socket
import threading
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from experiments.data import cache, images, mnist
from lightning_repair import RepairError


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves a folder on 127.0.0.1. Every download goes to it, whatever the original's address."""
    served = tmp_path / "served"
    served.mkdir()
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=served)) as http:
        threading.Thread(target=partial(http.serve_forever, poll_interval=0.01), daemon=True).start()
        monkeypatch.setenv("LIGHTNING_REPAIR_MIRROR", f"http://127.0.0.1:{http.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("LIGHTNING_REPAIR_DATA", str(tmp_path / "the cache"))
        monkeypatch.delenv("LIGHTNING_REPAIR_OFFLINE")
        yield served
        http.shutdown()


def published(path):
    return cache.Original(path=path.name, url="unused", sha256=hashlib.sha256(path.read_bytes()).hexdigest())


def test_a_missing_file_is_fetched_once_from_its_own_address(server, monkeypatch):
    (server / "net.tf").write_text("weights")
    address = f"{os.environ['LIGHTNING_REPAIR_MIRROR']}/net.tf"
    original = replace(published(server / "net.tf"), path="nets/net.tf", url=address)
    monkeypatch.delenv("LIGHTNING_REPAIR_MIRROR")
    assert cache.fetch(original) == cache.data_folder() / "nets" / "net.tf"
    (server / "net.tf").unlink()
    assert cache.fetch(original).read_text() == "weights"


def test_a_download_with_the_wrong_checksum_is_not_kept(server):
    (server / "net.tf").write_text("weights")
    original = published(server / "net.tf")
    (server / "net.tf").write_text("other weights")
    with pytest.raises(RepairError, match="does not match"):
        cache.fetch(original)
    assert not list(cache.data_folder().iterdir())


def test_a_file_that_differs_is_kept_with_a_warning(server):
    (server / "net.tf").write_text("weights")
    original = published(server / "net.tf")
    cache.fetch(original).write_text("the user's own")
    with pytest.warns(UserWarning, match="differs from"):
        assert cache.fetch(original).read_text() == "the user's own"


@pytest.mark.parametrize("fault", ["not found", "no connection", "offline"])
def test_the_error_says_which_file_to_put_where(server, monkeypatch, fault):
    with socket.socket() as deaf, pytest.raises(RepairError) as caught:  # noqa: PT012
        deaf.bind(("127.0.0.1", 0))
        if fault == "no connection":
            monkeypatch.setenv("LIGHTNING_REPAIR_MIRROR", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        if fault == "offline":
            monkeypatch.setenv("LIGHTNING_REPAIR_OFFLINE", "1")
        mnist.network()
    for part in (mnist.NETWORK.url, mnist.NETWORK.sha256, str(cache.data_folder() / mnist.NETWORK.path)):
        assert part in str(caught.value)


def test_fog_comes_from_the_mnist_c_archive(server, tiny_folder, monkeypatch):
    shutil.make_archive(server / "mnist_c", "zip", tiny_folder, "mnist_c")
    monkeypatch.setattr(mnist, "MNIST_C", published(server / "mnist_c.zip"))
    shutil.copytree(tiny_folder / "mnist", cache.data_folder() / "mnist")
    fogged, labels = mnist.fog("test", 5, 8)
    assert fogged.shape == (3, 784)
    assert labels.equal(mnist.clean("test")[1][5:8])


def test_photos_come_from_the_imagenet_a_archive(server, tiny_folder, monkeypatch):
    shutil.make_archive(server / "imagenet-a", "tar", tiny_folder, "imagenet-a")
    monkeypatch.setattr(images, "IMAGENET_A", published(server / "imagenet-a.tar"))
    photos, labels = images.photos("repair")
    assert photos.shape == (9, 3, 224, 224)
    assert labels.tolist() == list(range(9))
    with pytest.raises(RepairError, match=r"imagenet-val.*validation photos.*n01498041"):
        images.photos("drawdown")


def test_an_archive_without_the_folder_leaves_nothing_half_made(server, tiny_folder):
    shutil.make_archive(server / "other", "zip", tiny_folder, "eran")
    with pytest.raises(RepairError, match="Cannot unpack 'wanted'"):
        cache.fetch_folder(published(server / "other.zip"), "wanted")
    assert [path.name for path in cache.data_folder().iterdir()] == ["other.zip"]
