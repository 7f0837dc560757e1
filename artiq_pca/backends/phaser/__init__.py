"""A baseband Phaser with the multi-tone DDS gateware."""
