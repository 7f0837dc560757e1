"""Device controllers, by ARTIQ's NDSP convention."""
