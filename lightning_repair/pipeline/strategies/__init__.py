"""The strategies that choose which failures to repair, and how."""
