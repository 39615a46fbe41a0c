"""The paper's experiments and the benchmark, written against the public interface of `lightning_repair`."""

from pathlib import Path

CONFIGS = Path(__file__).resolve().parents[1] / "configs"
