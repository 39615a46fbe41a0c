"""The paper's two algorithms, and what is built directly on them. Knows nothing of Lightning."""
