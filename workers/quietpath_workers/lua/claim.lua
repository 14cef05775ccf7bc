-- Leases the most deserving task that this worker can take.

return claim()
