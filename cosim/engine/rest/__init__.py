"""Bring inverters, taps and capacitors to rest."""
