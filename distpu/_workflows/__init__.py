"""One module for each kind of job, and the session that a job runs in.

A workflow is a function that calls the stages of one kind of job in their order. It does no arithmetic on
points or cells itself: each stage hands that to the workers, through the `Runner`.
"""
