"""What acts on the network: inverters and their parts. Internal; import from `cosim`."""
