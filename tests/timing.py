"""Time as tests keep it: counted in work, or held still, and so the same on a machine of any speed."""

import contextlib

import psutil

from tests.processes import eventually


class CountedClock:
    """A stand-in for the `time` module, whose time passes only at pause points and in sleeps."""

    def __init__(self, seconds_a_point):
        self.now, self.seconds_a_point = 0.0, seconds_a_point

    def tick(self):
        self.now += self.seconds_a_point

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


@contextlib.contextmanager
def workers_paused(service):
    """Suspend the service's workers. They may be killed meanwhile."""
    workers = service.worker_processes()
    for worker in workers:
        worker.suspend()
    try:
        yield workers
    finally:
        for worker in workers:
            with contextlib.suppress(psutil.NoSuchProcess):
                worker.resume()


@contextlib.contextmanager
def stopped_midway(service, request, route="/price"):
    """Yield a job that is partly done, its request and its suspended workers.

    Whenever the machine is so quick that the job ends first, a request for twice the work takes its place.
    """
    while True:
        job_id = service.submit(request, route)

        def has_begun(job_id=job_id):
            job = service.job(job_id)
            return job.ended or (job.progress and job.progress.fraction)

        eventually(has_begun, 600)
        with workers_paused(service) as workers:
            if not (job := service.job(job_id)).ended:
                yield job, request, workers
                return
        assert job.status == "succeeded", job
        if "paths" in request:
            request = request | {"paths": 2 * request["paths"]}
        else:
            request = request | {"tolerance": request["tolerance"] / 2**0.5}
