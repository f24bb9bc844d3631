"""Step 5: what a metric keeps between batches, in checkpoints and across processes."""
