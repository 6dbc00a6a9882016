"""From the arguments of ``fit`` to an estimate: the one place that chooses an estimator."""
