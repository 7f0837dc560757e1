"""An RF source with no event cost, which exists only in the virtual lab."""
