"""Choosing the parameters of each patch's kernel, and fitting the patch with them.

Once for a survey, in the plan stage:

- `probes.py` holds out some points, and gathers a trial patch around each.
- `pilot.py` tries several models on those, and settles the kernel and the prior.
- `contours.py` recognises points along contours, which get fixed settings instead.

For each batch of patches, in the fit stage:

- `sites.py` holds the patches and their points, and `search_plan.py` sets where each search may go.
- `residuals.py` takes a plane and the skew out of each patch's values.
- `margins.py` decides how far each patch may leave the range of those values.
- `fitting.py` runs the search of each patch. `loading.py` and `own_noise.py` prepare it, and `recording.py`
  keeps its result.
- `simplex.py` is that search, by the Nelder-Mead method, and `objective.py` is what it minimises.
- `sharing.py` lets neighbouring patches share one search.
"""
