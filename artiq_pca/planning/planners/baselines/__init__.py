"""Published planners, for comparison. docs/baselines.md credits their authors and lists our interpretations.

Each makes its own moves; `finish_plan` then fixes the remaining defects, in separately labelled stages.
"""
