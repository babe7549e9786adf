"""Clusters, submission, the queue and job status."""
