"""What the transform filters share: each adds to the members a combination of their deviations.

`observation_space` whitens the predictions, and `schemes` holds a filter's two functions of C.
A global filter solves once, in `weights`. A local one `locate`s the observations, may choose its
`radius`, and groups a tile's layers into `strata`. The `solver` then serves every point (`local`)
or every few (`strided`), and its weights may be `stored`. `updates` is what the engines see.
"""
