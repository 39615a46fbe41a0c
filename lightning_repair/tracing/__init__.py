"""Trace a model to ATen operators, and lower them to affine steps and activations."""
