"""The geometry of a job: where the points are, where the patches go, and which points each patch uses.

The modules, in the order in which a job needs them:

    binning       the raster cell of each point, for reducing a dense survey
    coordinates   working coordinates, and the quadtree that divides them into quads
    cloud         the points in Morton order, with one representative for each quad
    tree          a KD-tree over such points, and its searches
    cover         the patches, and the points that each is fitted to
    explicit      a cover whose centres or semi-axes the user has set
    gaps          how wide the gaps between the points are, and which of them the points enclose
    walls         lines that a patch cannot see through
    wall_cover    more patches along those lines
    extra_cover   more patches deep in a gap, and beside sharp features
    windows       the rows and columns of a raster that a patch can reach
    distance      the distance from each raster cell to the nearest point
"""
