"""What can be known before a run: spectra, stability conditions and equilibria."""
