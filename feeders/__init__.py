"""The network: data model, readers, topology and grid models. Internal; import from `cosim`."""
