"""The stages of a job, such as reading the points, fitting the patches and blending them.

Each stage has a folder, whose modules have two kinds of function. A *task* runs on a worker. Its first
argument is the `Workspace`, and it returns a small summary and some arrays, which are kept together as a
*record*. The other kind runs in the driver. Its first argument is the `Runner`; it starts the tasks, and
gives a typed result for the next stage. The workflows call these in order.

A stopped job resumes from its records. So the names of tasks, the keys of summaries and the names of arrays
are a stored format, and must not change.
"""
