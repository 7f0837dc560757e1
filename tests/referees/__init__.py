"""Independent replays of a plan. They share no code with the product."""
