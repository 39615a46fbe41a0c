"""The `lightning-repair` command."""
