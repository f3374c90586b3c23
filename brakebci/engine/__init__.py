"""The streaming stages that the daemon, `detect` and training share. They are causal and do no I/O."""
