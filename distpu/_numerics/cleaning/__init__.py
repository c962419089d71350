"""The numerics that judge and correct a survey's points before any patch is fitted.

The modules, by the step of a job that they serve:

    levelling   crossovers finds where survey lines meet; adjustment solves for each line's correction
    joining     overlaps measures each source's spacing and noise, and how two sources differ
    shores      banks finds where the soundings contradict a drawn shore
    reducing    reduction makes one point of the many in a cell; curvature corrects that point's height
    screening   screening finds the outliers

`splines` holds the small spline that levelling and screening share.
"""
