"""Plan representation, validation and cost, and the planners."""
