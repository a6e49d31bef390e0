"""Reading OpenDSS models through the OpenDSS engine, which runs in a process of its own."""
