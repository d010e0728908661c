"""What every solver shares: statuses, results, checks, lanes, workers and the store."""
