"""What every node shares: QoS, CDR, conversions, axes, threads, and starting and stopping."""
