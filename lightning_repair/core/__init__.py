"""The paper's two algorithms, and what is built directly on them. It knows nothing of Lightning."""
