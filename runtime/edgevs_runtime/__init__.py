"""On the vehicle: logs, databases, ticks, bundles, engines and the daemon. It never imports torch.

Its public names are those that the `edgevs` package lists.
"""
