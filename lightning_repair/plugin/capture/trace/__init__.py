"""Tracing a validation step into a data-flow graph, finding its loss calls, and replaying parts of it."""
