"""PyTorch checkpoints, Hugging Face folders, and the models of timm and torchvision."""
