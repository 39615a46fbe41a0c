# The figures before any change.
name: unchanged
_target_: experiments.edits.unchanged
