"""Urukul cards with AD9910 chips: one channel for each tone."""
