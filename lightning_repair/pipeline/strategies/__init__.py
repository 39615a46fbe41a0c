"""The two strategies: `DropConflicts` for `RepairCallback`, and `FineTuning` for `ModelRepair`."""
