"""The paper's experiments and the benchmark, written against the public interface of `lightning_repair`."""
