"""Models and data from files."""

from .classes import Classes
from .images import Preprocessing, list_images, read_images
from .models import load_model
from .nnet import NNet, read_nnet

__all__ = ["Classes", "NNet", "Preprocessing", "list_images", "load_model", "read_images", "read_nnet"]
