"""Run a causal language model from transformers: next-token scores, generation and perplexity."""
