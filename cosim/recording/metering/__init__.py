"""What is gathered at every solve: voltages, flows, energies, trips and operations."""
