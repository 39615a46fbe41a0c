"""Run a causal language model from transformers: generation, perplexity and reference statistics."""
