"""Everything that touches Redis and rq: jobs, the artifact cache, workers and their supervisor."""
