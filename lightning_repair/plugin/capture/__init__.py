"""Capture what a LightningModule's own `validation_step` evaluates: its inputs, labels, scores and loss.

`recorder` is the entry point. It has `trace` record the step, and then reads the batch from the step's loss calls
(`observation`), from the last layer's inputs (`last_layer`), or by convention (`convention`).
"""
