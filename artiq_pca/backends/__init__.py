"""RF back ends, with one package for each type of device."""
