"""Which parameters each residual reads, and the groups that follow from that."""
