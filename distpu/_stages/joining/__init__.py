"""The join stage: make one survey of several sources.

`join.py` lists the steps in order, and is the place to start reading. Each step has a module:

    levelling   adjusts the survey lines of each source, before the join itself
    blocks      measures the spacing and the noise of each table of points
    comparing   finds how the sources differ where they overlap
    estimates   turns those differences into an offset and an uncertainty for each source
    footprints  finds the ground that each source covers
    seams       finds the mismatch that is left at the edge of a better source
    merging     rewrites each table with all these findings
    reporting   tells the user of them
    rasters     lets a raster source give the result its grid, and keep its cells unchanged

Of two sources, the *better* one has the higher priority, and the *lesser* one the lower. *Equals* have the
same priority. In the code, a source is known by its *number*: its place in the job's list, counted from 0.
"""
